# Prints the values that the tests attribute to R, under the name of the test that uses each.
# Run `Rscript tests/reference_values.R` from the root of a clone. The tests themselves need no R.
# From about the fifth digit, values depend on where R's optimisers stop.

suppressPackageStartupMessages({
  library(lmerTest)
  library(emmeans)
  library(nlme)
})
emm_options(lmer.df = "satterthwaite", msg.interaction = FALSE)

# A data set, without the rows that the tests drop. They count rows from zero.
load_data <- function(name, drop = integer()) {
  data <- read.csv(file.path("datasets", paste0(name, ".csv")), stringsAsFactors = TRUE)
  data[setdiff(seq_len(nrow(data)), drop + 1), ]
}

show <- function(label, values) {
  cat(label, ": ", paste(signif(unlist(values), 9), collapse = ", "), "\n", sep = "")
}

cat(R.version.string, "\n")
for (name in c("lme4", "lmerTest", "emmeans", "nlme")) {
  cat(name, packageDescription(name)$Version, "\n")
}

cat("\ntests/test_published.py\n")
show_fit <- function(name, fit) {
  label <- paste("test_normal_fits_equal_r,", name, "(llf, se)")
  show(label, c(logLik(fit), sqrt(vcov(fit)[1, 1])))
}
sleep <- load_data("sleepstudy")
show_fit("sleepstudy", lmer(Reaction ~ Days + (Days | Subject), sleep))
dyestuff <- suppressMessages(lmer(Yield ~ 1 + (1 | Batch), load_data("dyestuff2"), REML = FALSE))
show_fit("dyestuff2", dyestuff)
show_fit("penicillin", lmer(diameter ~ 1 + (1 | plate) + (1 | sample), load_data("penicillin")))
show_fit("pastes", lmer(strength ~ 1 + (1 | batch / cask), load_data("pastes")))
show_fit("milk", lme(
  protein ~ Diet + Time, load_data("milk"), ~ 1 | Cow,
  correlation = corARMA(form = ~Time, p = 2), method = "ML"
))
bodyweight <- transform(load_data("bodyweight"), Diet = factor(Diet))
show_fit("bodyweight", lme(
  weight ~ Time * Diet, bodyweight, ~ Time | Rat,
  correlation = corCAR1(form = ~Time), method = "ML"
))
mcycle <- load_data("mcycle")
mcycle$all <- factor(1)
mcycle$Z <- pmax(outer(mcycle$times, seq(5, 55, 2.5), "-"), 0)
show_fit("mcycle", lme(accel ~ times, mcycle, list(all = pdIdent(~ Z - 1)), method = "ML"))

cat("\ntests/inference/test_hypotheses.py\n")
orthodont <- load_data("orthodont", drop = c(0, 5, 49, 98))
orthodont$Sex <- relevel(orthodont$Sex, "Male")
growth <- lmer(distance ~ age * Sex + (age | Subject), orthodont)
oats <- load_data("oats", drop = c(0, 1, 6, 19, 20, 39, 54))
oats$N <- factor(oats$nitro)
plots <- lmer(yield ~ Variety * N + (1 | Block / Variety), oats)

coefficients <- coef(summary(growth))
show("test_satterthwaite, df", coefficients[, "df"])
show("test_satterthwaite, p-value", coefficients["age:SexFemale", "Pr(>|t|)"])
girls <- contest1D(growth, c(0, 1, 0, 1), confint = TRUE)
columns <- c("Estimate", "Std. Error", "df", "t value", "Pr(>|t|)", "lower", "upper")
show("test_t_test_from_text_and_matrices", girls[columns])
joint <- contestMD(growth, diag(4)[3:4, ])
show("test_wald_test", joint[c("F value", "NumDF", "DenDF", "Pr(>F)")])
for (type in 2:3) {
  show(paste("test_anova, plots, F of type", type), anova(plots, type = type)[["F value"]])
  show(paste("test_anova, growth, F of type", type), anova(growth, type = type)[["F value"]])
}
show("test_anova, plots, df of type 3", anova(plots, type = 3)$DenDF)

varieties <- summary(emmeans(plots, "Variety"))
ages <- summary(emmeans(growth, "Sex", by = "age", at = list(age = c(8, 14))))
for (column in c("emmean", "SE", "df")) {
  show(paste("test_marginal_means, plots,", column), varieties[[column]])
  show(paste("test_marginal_means, growth,", column), ages[[column]])
}
tukey <- summary(pairs(emmeans(plots, "N", by = "Variety")), infer = TRUE)
tukey <- head(tukey[tukey$Variety == "Golden Rain", ], 3)
show("test_pairwise, p-values", tukey$p.value)
show("test_pairwise, lower limits", tukey$lower.CL)

cat("\ntests/inference/test_intervals.py\n")
limits <- confint(lmer(Reaction ~ Days + (Days | Subject), sleep, REML = FALSE), quiet = TRUE)
show("test_profile_equals_lme4, fixed", t(limits[c("(Intercept)", "Days"), ]))
show("test_profile_equals_lme4, roots", t(limits[c(".sig01", ".sig03", ".sigma"), ]))
orthodont$visit <- orthodont$age / 2
limits <- intervals(lme(
  distance ~ age, orthodont, ~ 1 | Subject,
  correlation = corAR1(form = ~visit), method = "ML"
))
show("test_wald_equals_nlme, subject", limits$reStruct$Subject[c("lower", "upper")])
show("test_wald_equals_nlme, error", limits$sigma[c("lower", "upper")])
show("test_wald_equals_nlme, phi", limits$corStruct[, c("lower", "upper")])
limits <- suppressWarnings(confint(dyestuff, ".sig01", quiet = TRUE))
show("test_profile_from_a_zero_variance", limits)

cat("\ntests/formula/test_formulas.py\n")
show("test_ns_equals_r", t(predict(splines::ns(c(1, 2, 4, 7, 11, 16), df = 3), c(3, 20))))

cat("\ntests/inference/test_small_sample.py\n")
gaps <- load_data("orthodont", drop = c(0, 5, 6, 43, 70, 71, 99))
gaps$Sex <- relevel(gaps$Sex, "Male")
weighted <- lme(distance ~ age * Sex, gaps, ~ 1 | Subject, weights = varFixed(~age))
for (type in c("CR2", "CR3")) {
  tests <- clubSandwich::coef_test(weighted, type)
  joint <- clubSandwich::Wald_test(weighted, clubSandwich::constrain_zero(2:4), type, test = "HTZ")
  label <- paste("test_cr2_and_cr3_equal_clubsandwich,", type, "(se, df, F, df_den)")
  show(label, c(tests$SE, tests$df_Satt, joint$Fstat, joint$df_denom))
}
