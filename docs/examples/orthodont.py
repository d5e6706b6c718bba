"""Pinheiro, Liu and Wu's (2001) main model: heavy tails for the boys, and none for the girls."""

import tlmm

data = tlmm.datasets.load("orthodont")
formula = "distance ~ age*Sex + (age | Subject)"
family = tlmm.StudentT(by="Sex")
fit = tlmm.fit(formula, data, family, variance_by="Sex", reml=False, cov_type="expected")
print(fit.summary())
