import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from scipy import stats

import tlmm
from tests.dense import Dense
from tests.models import DATA, SPECS
from tests.support import GROWTH, SLEEP, by_ml


@pytest.mark.parametrize("name", [name for name in SPECS if "known" not in name])
def test_held_out_rows_follow_the_dense_conditional_t(name):
    spec, later = SPECS[name], DATA.groupby("unit")["t"].rank() > 2
    held = (later & (DATA["x"] > 1)).to_numpy()
    fit = spec.model(DATA[~held]).fit()
    dense = Dense(spec, DATA.assign(y=DATA["y"].mask(held), y2=DATA["y2"].mask(held)), fit)
    new, seen, V = np.tile(held, len(spec.responses)), dense.seen, dense.V
    K = np.linalg.solve(V[np.ix_(seen, seen)], V[np.ix_(seen, new)]).T
    residuals, own = (dense.y - dense.mean)[seen], dense.subject[new, None] == dense.subject[seen]
    distance, size = (
        own @ (residuals * np.linalg.solve(V[np.ix_(seen, seen)], residuals)),
        own.sum(axis=1),
    )
    nu, contrast = dense.nu[new], dense.X[new] - K @ dense.X[seen]
    scale = (
        np.diag(V[np.ix_(new, new)] - K @ V[np.ix_(seen, new)])
        * (1 + distance / nu)
        / (1 + size / nu)
    )
    se = np.sqrt(scale + np.diag(contrast @ fit.cov_params().to_numpy() @ contrast.T))
    mean = dense.mean[new] + K @ residuals

    found = fit.predict(DATA[held].drop(columns=["y", "y2"]), interval="prediction").to_numpy()
    found = np.vstack(np.hsplit(found, len(spec.responses)))
    assert_allclose(found[:, :2].T, [mean, se], rtol=1e-6)
    widening = (found[:, 3] - mean) / (stats.t.ppf(0.975, nu + size) * se)
    assert (widening > 1).all() and np.median(widening) < 1.5


def test_the_doubt_in_one_scale_gives_the_textbook_interval():
    """For least squares that is Student's, with n - p degrees of freedom."""
    data, new = DATA[:12], DATA[12:15]
    wanted = smf.ols("y ~ x", data).fit().get_prediction(new).conf_int(obs=True)
    for reml, tolerance in [(True, 0.003), (False, 0.03)]:
        found = tlmm.fit("y ~ x", data, tlmm.Normal(), reml=reml).predict(
            new, interval="prediction"
        )
        assert_allclose(found["upper"] - found["lower"], np.ptp(wanted, axis=1), rtol=tolerance)


@pytest.mark.parametrize(
    "name", ["groups", "AR(2), two responses", "nested AR(1)", "crossed AR(1)", "known"]
)
def test_simulations_have_the_dense_scale(name):
    fit = SPECS[name].model(DATA).fit()
    dense = Dense(SPECS[name], DATA, fit)
    draws = fit.simulate(150, seed=1)
    values = np.array([np.ravel(draws[k].T) for k in range(150)]) - dense.mean
    chances = []
    for index, nu in dense.blocks():
        distance = (
            values[:, index].T * np.linalg.solve(dense.V[np.ix_(index, index)], values[:, index].T)
        ).sum(axis=0)
        chances.append(stats.f.cdf(distance / len(index), len(index), min(nu, 1e8)))
    assert stats.kstest(np.ravel(chances), "uniform").pvalue > 0.001
    assert draws.equals(fit.simulate(150, seed=1)) and draws.index.equals(DATA.index)


def test_regression_intervals_equal_statsmodels(sleep):
    new, fit = (
        pd.DataFrame({"Days": [0, 12]}),
        tlmm.fit("Reaction ~ Days", sleep, tlmm.Normal(), reml=True),
    )
    peer = smf.ols("Reaction ~ Days", sleep).fit().get_prediction(new)
    assert_allclose(
        fit.predict(new, interval="confidence")[["lower", "upper"]], peer.conf_int(), rtol=1e-6
    )
    assert_allclose(fit.predict(new, interval="prediction")["se"], peer.se_obs, rtol=1e-6)


@pytest.mark.parametrize(
    "term", ["center(age)", "poly(age, 2)", "ns(age, 2)", "bs(age, df=3)", "C(age > 10)"]
)
def test_one_row_keeps_the_training_state(orthodont, term):
    fit = tlmm.fit(f"distance ~ {term} + Sex + ({term} || Subject)", orthodont)
    assert_series_equal(fit.predict(), fit.fittedvalues)
    assert_series_equal(
        fit.predict(orthodont.iloc[[70]].astype({"Sex": str})), fit.fittedvalues[[70]]
    )


@pytest.mark.parametrize(
    "formula",
    [
        "distance ~ I(age - age.mean()) + (1 | Subject)",
        "distance ~ age + (I(age / age.max()) | Subject)",
        "distance ~ age + offset(age - age.mean()) + (1 | Subject)",
        "distance ~ s(age - age.min())",
    ],
)
def test_a_transform_that_would_learn_again_is_refused(orthodont, formula):
    with pytest.raises(tlmm.ModelError, match="which other rows"):
        tlmm.fit(formula, orthodont, tlmm.Normal()).predict(orthodont[1:3])


def test_unseen_levels_and_subjects(t_fit):
    row = pd.DataFrame({"age": [16], "Sex": ["Male"], "Subject": ["new"]})
    with pytest.raises(tlmm.DataError, match="'Other'"):
        t_fit.predict(row.assign(Sex="Other"), "population")
    with pytest.raises(tlmm.DataError, match="new_subjects=True"):
        t_fit.predict(row)
    with pytest.raises(tlmm.DataError, match="level='population'"):
        t_fit.predict(row.drop(columns="Subject"))
    stranger = t_fit.predict(row, interval="prediction", new_subjects=True)
    assert_allclose(stranger, t_fit.predict(row, "population", "prediction"))
    assert_allclose(stranger["estimate"], t_fit.params[:2] @ [1, 16])
    assert (
        stranger["se"][0] > t_fit.predict(row.assign(Subject="M02"), interval="prediction")["se"][0]
    )


def test_rows_with_gaps_keep_their_place(t_fit, orthodont):
    new = orthodont[:3].assign(age=[8, np.nan, 12]).set_axis(["a", "a", "b"])
    found = t_fit.predict(new)
    assert found.index.equals(new.index)
    assert_allclose(found, t_fit.fittedvalues[:3] * [1, np.nan, 1])


def test_pickling_into_a_new_process(sleep):
    def stretched(days):
        return np.sqrt(days + 1)

    fit = tlmm.fit(SLEEP.replace("Days", "stretched(Days)"), sleep)
    code = """import pickle, sys
fit, data = pickle.load(sys.stdin.buffer)
pickle.dump([fit.predict(), fit.predict(data)], sys.stdout.buffer)"""
    for found in pickle.loads(
        subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps((fit, sleep)))
    ):
        assert_series_equal(found, fit.fittedvalues)


def test_imputation_draws_follow_their_scales():
    spec = SPECS["AR(1), two responses"]
    fit, missing = spec.model(DATA).fit(), DATA["y2"].isna()
    mean, scale, rng = fit.impute()["y2"], fit.impute("scale")["y2"], np.random.default_rng(0)
    draws = np.array([fit.impute("draw", rng)["y2"] for _ in range(60)])
    df = fit.nu + fit.diagnostics()["n"][DATA["unit"][missing]].to_numpy()
    chances = stats.t.cdf(
        (draws - mean.to_numpy())[:, missing] / np.sqrt(scale[missing].to_numpy()), df
    )
    assert stats.kstest(chances.ravel(), "uniform").pvalue > 0.001
    assert (draws[:, ~missing] == DATA["y2"][~missing].to_numpy()).all() and not scale[
        ~missing
    ].any()


def test_conditional_standard_errors_equal_least_squares(creatinine):
    complete = creatinine.dropna()
    peer = smf.ols("cr ~ wt + sc + age", complete).fit(reml=False)
    found = by_ml("wt + sc + age + cr ~ 1", complete, tlmm.Normal()).conditional("cr", se=True)
    assert_allclose(found["estimate"], peer.params, rtol=1e-5)
    assert_allclose(found["se"], peer.bse * np.sqrt(peer.df_resid / peer.nobs), rtol=1e-4)


def test_marginal_correlation():
    fit = SPECS["two responses"].model(DATA).fit()
    Z = np.kron(np.eye(2), [1, 3])
    scale = Z @ fit.random_scale["id"].to_numpy() @ Z.T + fit.error_scale.to_numpy()
    assert_allclose(
        fit.marginal_correlation("t", [3]), scale[0, 1] / np.sqrt(scale[0, 0] * scale[1, 1])
    )


def test_joint_covariance_is_hendersons(orthodont):
    fit = tlmm.fit(GROWTH, orthodont, tlmm.Normal())
    member, female = (
        pd.get_dummies(orthodont["Subject"]).to_numpy(float),
        orthodont["Sex"] == "Female",
    )
    age = orthodont["age"].to_numpy()
    C = np.column_stack([np.ones(108), age, female, age * female, member, member * age[:, None]])
    precision = C.T @ C / fit.error_scale
    precision[4:, 4:] += np.kron(np.linalg.inv(fit.random_scale["Subject"]), np.eye(27))
    assert_allclose(fit.cov_effects(), np.linalg.inv(precision), rtol=1e-6, atol=1e-10)
    own = np.sqrt(np.diag(np.linalg.inv(precision[4:, 4:])))
    assert_allclose(fit.random_effects_se["Subject"].T.to_numpy().ravel(), own)


def test_conditional_by_reml_is_least_squares(creatinine):
    complete = creatinine.dropna()
    peer = smf.ols("cr ~ age + wt + sc", complete).fit()
    fit = tlmm.fit("wt + sc + cr ~ age", complete, tlmm.Normal(), reml=True)
    found = fit.conditional("cr", se=True)
    assert_allclose(found[["lower", "upper"]], peer.conf_int(), rtol=1e-3)
    assert_allclose(found["df"], peer.df_resid)


def test_conditional_allows_for_scales_that_follow_the_fitted_values():
    """b's errors are 100 times a's, with a correlation of 0.8. So the slope is 0.008."""
    rng = np.random.default_rng(0)
    x = rng.uniform(size=600)
    errors = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 600)
    a, b = (10 + 30 * x) * (1 + 0.05 * errors.T) * np.array([[1], [100]])
    fit = tlmm.fit("a + b ~ x", {"x": x, "a": a, "b": b}, tlmm.Normal(), variance="log(fitted())")
    with pytest.warns(tlmm.TlmmWarning, match="differs from row to row"):
        slope = fit.conditional("a", se=True).loc["b"]
    assert slope["lower"] < 0.008 < slope["upper"] < 0.009


def test_prediction_intervals_with_an_infinite_nu_on_rows_are_the_normal_ones(orthodont):
    serial = tlmm.ARMA(1, 1, time="age", step=2)
    normal = tlmm.fit(
        "distance ~ age", orthodont, tlmm.Normal(), groups="Subject", correlation=serial
    )
    rows = normal.update(family=tlmm.IndependentT(np.inf), start=normal)
    new = orthodont[:3].assign(age=[16, 18, 20])
    one, other = (fit.predict(new, interval="prediction") for fit in (normal, rows))
    assert_allclose(one["upper"] - one["lower"], other["upper"] - other["lower"], rtol=1e-3)
