"""Censored fits as users meet them: what the results say, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import tlmm
from tests.support import by_ml, run_advice, said

FULL = tlmm.datasets.load("sleepstudy")
FULL = FULL.assign(arm=np.where(FULL["Subject"] % 2, "a", "b"), w=1 + FULL["Days"] % 3)
DATA = FULL.assign(
    high=FULL["Reaction"] > 350, low=FULL["Reaction"] < 230, y=FULL["Reaction"].clip(230, 350)
)
FLAGGED = (DATA["high"] | DATA["low"]).to_numpy()
BOTH = tlmm.Censored(below="low", above="high")
PANEL, CROSSED = "y ~ Days + arm + (1 | Subject)", "y ~ Days + arm + (1 | Subject) + (1 | Days)"
NORMAL, ROWS, SUBJECTS = tlmm.Normal(), tlmm.IndependentT(), tlmm.StudentT()
MODELS = {
    "normal": (PANEL, NORMAL),
    "rows": (PANEL, ROWS),
    "subjects": (PANEL, SUBJECTS),
    "crossed": (CROSSED, NORMAL),
    "regression": ("y ~ Days + arm", tlmm.StudentT(4)),
}


def censored(formula=PANEL, family=NORMAL, data=DATA, censored=BOTH, **options):
    options = {"reml": False, "cov_type": "observed", **options}
    return tlmm.fit(formula, data, family, censored=censored, **options)


@pytest.fixture(scope="module", params=MODELS)
def fit(request):
    return censored(*MODELS[request.param], reml=True)


def test_against_survreg():
    """survreg(Surv(y, !high) ~ Days, dist = "t", parms = 4), with Reaction censored at 330."""
    data = FULL.assign(high=FULL["Reaction"] >= 330, y=FULL["Reaction"].clip(upper=330))
    fit = censored("y ~ Days", tlmm.StudentT(4), data, tlmm.Censored(above="high"))
    assert fit.llf == pytest.approx(-704.16468, abs=1e-3)
    assert_allclose([*fit.params, *fit.bse], [250.0364, 10.97699, 5.79786, 1.24733], rtol=1e-3)


@pytest.mark.parametrize("family", [NORMAL, ROWS, SUBJECTS])
def test_with_no_row_flagged_the_fit_is_the_ordinary_one(family):
    fit = censored(family=family, data=DATA.assign(low=False, high=0))
    assert fit.llf == by_ml(PANEL, DATA, family).llf


@pytest.mark.parametrize("family", [NORMAL, tlmm.IndependentT(20), tlmm.StudentT(20)])
@pytest.mark.parametrize(
    "options", [{"weights": "w", "reml": False}, {"variance": "Days", "variance_by": "arm"}]
)
def test_a_limit_that_says_nothing_is_a_missing_value(family, options):
    data = FULL.assign(low=FULL.index % 7 == 0, high=False, y=FULL["Reaction"])
    far = censored(family=family, data=data.assign(y=data["y"].mask(data["low"], 3000)), **options)
    dropped = by_ml(PANEL, data[~data["low"]], family, cov_type="observed", **options)
    assert far.llf == pytest.approx(dropped.llf, abs=1e-3)
    assert_allclose(far.tidy()[["estimate", "se"]], dropped.tidy()[["estimate", "se"]], rtol=5e-3)
    assert_allclose(far.fittedvalues, dropped.predict(data), rtol=1e-3)


def test_the_summary_counts_each_side(fit):
    counts = f"{DATA['low'].sum()} below a limit, {DATA['high'].sum()} above a limit"
    assert counts in str(fit.summary()) and "observed information" in str(fit.summary())
    assert fit.converged and 9 < fit.params["Days"] < 12


def test_no_result_takes_a_limit_for_a_value(fit):
    beyond = np.where(DATA["low"], -1, 1)[FLAGGED]
    for values in (fit.impute(), fit.impute("draw", seed=1), fit.fittedvalues + fit.resid):
        assert (beyond * (values - DATA["y"])[FLAGGED] > 0).all()
        assert_allclose(values[~FLAGGED], DATA["y"][~FLAGGED])
    assert_allclose(fit.fittedvalues, fit.predict(DATA))
    assert fit.simulate(seed=1).max() > 350
    table = fit.diagnostics()
    marks = table["n_censored"] if "n_censored" in table else table["censored"] != ""
    assert marks.sum() == FLAGGED.sum() and table["tau"].gt(0).all()


def test_inference_works(fit):
    wald = fit.conf_int(parameters="Days")
    assert_allclose(fit.conf_int(method="profile", parameters="Days"), wald, rtol=0.03)
    tables = [
        fit.marginal_means("arm"),
        fit.pairwise("arm"),
        fit.anova(),
        fit.predict(DATA[:3], interval="prediction"),
        fit.contamination(1, [50]),
        fit.profile_nu([5]),
        fit.r_squared(),
        *fit.random_effects_se.values(),
        pickle.loads(pickle.dumps(fit)).predict(DATA),
    ]
    for table in tables:
        assert pd.DataFrame(table).notna().all(axis=None)


@pytest.mark.parametrize("family", [NORMAL, SUBJECTS])
def test_resampling_is_by_subject(family):
    fit = censored(family=family)
    assert fit.bootstrap(2).samples.equals(fit.bootstrap(2, "subject").samples)
    with pytest.raises(tlmm.ModelError, match="kind='subject'"):
        fit.bootstrap(2, "parametric")
    quick, exact = (fit.influence(method)["Days"] for method in ("one-step", "exact"))
    assert np.corrcoef(quick, exact)[0, 1] > 0.97


def test_missing_values_are_imputed_beside_censored_ones():
    data = DATA.assign(y=DATA["y"].mask(DATA.index == 1), low=DATA["low"].mask(DATA.index == 2))
    for family in (NORMAL, SUBJECTS):
        fit = censored(family=family, data=data)
        assert fit.nobs == 178 and fit.impute("draw", seed=0).notna().sum() == 179


@pytest.mark.filterwarnings("ignore:.*Pass reml=True")
def test_comparisons_need_the_same_censoring():
    normal = censored()
    for family in (ROWS, SUBJECTS):
        assert "boundary of nu" in tlmm.lrt(normal, censored(family=family)).method
    for other in (tlmm.fit(PANEL, DATA), censored(PANEL, ROWS, censored=tlmm.Censored("low"))):
        with pytest.raises(tlmm.ModelError, match="same censored="):
            tlmm.compare([normal, other])
    with pytest.raises(tlmm.ModelError, match="Leave out bootstrap="):
        tlmm.lrt(normal, censored(family=ROWS), bootstrap=9)


def changed(**columns):
    return {"data": DATA.assign(**columns)}


LAST = DATA["Days"] == 9
ALL_HIGH = {"high": DATA["high"] | LAST, "low": DATA["low"] & ~LAST}
CELL = LAST & (DATA["arm"] == "a")


@pytest.mark.parametrize(
    ("pattern", "options"),
    [
        ("'low' must be true or false.*row 3 has 2", changed(low=2 * (DATA.index == 3))),
        ("'low' must be.*'no'", changed(low="no")),
        ("Row 4 is flagged in both", changed(low=DATA["high"])),
        ("Every row is flagged", changed(low=~DATA["high"])),
        ("falls as 'y' rises", {"formula": "I(1 / y) ~ Days"}),
        ("falls as 'y' rises", {"formula": "I(Days - log(y)) ~ Days"}),
        (r"Days = 9 is censored.*\[T.9\]", {"formula": "y ~ C(Days)"} | changed(**ALL_HIGH)),
        ("Days = 9 is", {"formula": "y ~ relevel(Days, 9)"} | changed(**ALL_HIGH)),
        ("Days = 9 is.*error scale", {"variance_by": "Days"} | changed(**ALL_HIGH)),
        (
            r"\('a', 9\) is censored",
            {"formula": "y ~ C(Days)*arm"} | changed(high=CELL, low=False),
        ),
        ("Leave out correlation=", {"correlation": tlmm.CAR1("Days")}),
        ("one at a time", {"formula": "y + Reaction ~ Days"}),
        ("up to 2 effects", {"formula": "y ~ (1 | arm/Subject)", "family": SUBJECTS}),
        ("Slash does not", {"family": tlmm.Slash()}),
        ("Leave out prior=", {"prior": tlmm.Prior()}),
        ("one of 'newton'.$", {"algorithm": "mcecm", "family": ROWS}),
        ("one of 'newton'.$", {"algorithm": "px-em", "family": SUBJECTS}),
        ("one of 'newton'.$", {"algorithm": "ecme"}),
        ("cov_type='cr2'.*Leave it out", {"cov_type": "cr2"}),
        ("kenward-roger.*Leave it out", {"df_method": "kenward-roger", "reml": True}),
        (r"tlmm.Censored\(below='flag'\)", {"censored": "low"}),
    ],
)
def test_refusals(pattern, options):
    with pytest.raises(tlmm.TlmmError, match=pattern):
        censored(**options)


def test_a_rising_transform_of_several_columns_is_taken():
    assert censored("I(log(y) - Days) ~ Days + (1 | Subject)").converged


def test_the_advice_on_limits_as_text_can_be_run():
    text = DATA["y"].astype(str).mask(DATA["low"], "<230").mask(DATA["high"], "> 350")
    data = DATA.assign(y=text)
    with pytest.raises(tlmm.DataError, match="'<230'") as refusal:
        tlmm.fit(PANEL, data)
    for line in str(refusal.value).splitlines()[1:]:
        exec(line.strip(), {"data": data})
    again = censored(data=data, censored=tlmm.Censored(below="below", above="above"))
    assert again.llf == pytest.approx(censored().llf)


def test_plots_mark_the_censored_rows(fit):
    for ax in (fit.plot.residuals(), fit.plot.qq()):
        marked = {own.get_label(): len(own.get_offsets()) for own in ax.collections}
        assert marked["Below a limit"] == DATA["low"].sum()
        assert marked["Above a limit"] == DATA["high"].sum()
    assert len(fit.plot().axes) == 4
    with pytest.raises(tlmm.ModelError):
        fit.plot.autocorrelation("Days", groups="Subject")
    pyplot.close("all")


HIGH = tlmm.Censored(above="high")


@pytest.mark.parametrize("marks", [("<LOD", ">ULOQ"), ("BQL", "above range"), ("n.d.", "TNTC")])
def test_the_advice_on_marks_without_a_limit_gives_the_censored_fit(marks):
    text = DATA["y"].astype(str).mask(DATA["low"], marks[0]).mask(DATA["high"], marks[1])
    data = pd.DataFrame({**FULL, "y": text})
    for _ in marks:
        with pytest.raises(tlmm.DataError, match="Set `limit`") as error:
            tlmm.fit(PANEL, data)
        run_advice(error.value, data=data, limit=230 if "below a" in str(error.value) else 350)
    found = censored(data=data, censored=tlmm.Censored(below="below", above="above"))
    assert found.llf == pytest.approx(censored().llf)


def test_a_covariate_with_such_marks_is_not_told_to_drop_them():
    data = DATA.assign(x=DATA["y"].astype(str).mask(DATA["low"], "<LOD"))
    with pytest.raises(tlmm.DataError, match="Replace each mark by a number"):
        tlmm.fit("Days ~ x", data)


@pytest.mark.parametrize("codes", [("none", "right"), ("No", "Yes"), ("observed", "Censored")])
def test_the_advice_on_text_flags_flags_the_censored_rows(codes):
    data = DATA.assign(high=np.array(codes)[DATA["high"] * 1])
    with pytest.raises(tlmm.DataError) as error:
        censored(data=data, censored=HIGH)
    run_advice(error.value, data=data)
    assert data["above"].equals(DATA["high"])


def test_unknown_codes_are_not_guessed_at():
    with pytest.raises(tlmm.DataError, match="whichever of 1, 2 means"):
        censored(data=DATA.assign(high=1 + DATA["high"]), censored=HIGH)


def test_flagged_rows_without_a_limit_are_not_dropped_in_silence():
    with pytest.warns(tlmm.TlmmWarning, match=f"{DATA['high'].sum()} rows flagged in 'high'"):
        censored(data=DATA.assign(y=DATA["y"].mask(DATA["high"])))


def test_the_advice_on_flags_that_are_true_or_empty():
    data = DATA.assign(high=DATA["high"].where(DATA["high"]))
    with pytest.warns(tlmm.TlmmWarning) as caught, pytest.raises(tlmm.DataError):
        censored(data=data, censored=HIGH)
    run_advice(caught[0].message, data=data)
    assert data["high"].equals(DATA["high"])


def test_a_residual_is_the_imputed_value_less_the_fitted(fit):
    assert_allclose(fit.resid, fit.impute() - fit.fittedvalues, atol=1e-6)


def test_a_huge_nu_gives_the_normal_errors_of_effects():
    model = "y ~ Days + (Days | Subject)"
    values = [250, 10], [[600, 10], [10, 35]], 650
    normal = tlmm.Model(model, DATA, NORMAL, censored=BOTH).evaluate(*values)
    heavy = tlmm.Model(model, DATA, tlmm.StudentT(1e8), censored=BOTH).evaluate(*values)
    one, other = (own.random_effects_se["Subject"] for own in (normal, heavy))
    assert_allclose(other, one, rtol=1e-3)
    assert_allclose(np.diag(heavy.cov_effects()), np.diag(normal.cov_effects()), rtol=0.02)


def test_a_likelihood_that_the_grid_cannot_resolve_is_not_called_exact():
    """Effects a hundred times the errors leave wholly censored subjects a sharp edge."""
    rng = np.random.default_rng(1)
    who, t = np.divmod(np.arange(100), 5)
    effects = 100 * rng.normal(size=(2, 20))[:, who]
    y = effects[0] + effects[1] * t + rng.normal(size=100)
    limit = np.quantile(y, 0.4)
    data = pd.DataFrame({"id": who, "t": t, "y": np.maximum(y, limit), "low": y < limit})
    model = tlmm.Model("y ~ t + (t | id)", data, SUBJECTS, censored=tlmm.Censored(below="low"))
    text, _ = said(lambda: str(model.evaluate([0, 0], 1e4 * np.eye(2), 1, nu=5).summary()))
    assert "to within about" in text and "exact" not in text
