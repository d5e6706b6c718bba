import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from pytest import approx

import tlmm
from tests.support import GROWTH, SLEEP, by_ml

NORMAL = tlmm.Normal()
LEVELS = "distance ~ age + (1 | Subject)"


def test_profile_equals_lme4(sleep):
    """confint() of lme4 1.1-31."""
    limits = by_ml(SLEEP, sleep, NORMAL).conf_int(method="profile", parameters="all")
    assert_allclose(limits[:2], [[237.680695, 265.129515], [7.358653, 13.575919]], rtol=1e-5)
    roots = np.sqrt(limits.loc[["Subject[Intercept]", "Subject[Days]", "error"]])
    assert_allclose(
        roots, [[14.381481, 37.716019], [3.801165, 8.753367], [22.898266, 28.857997]], rtol=1e-4
    )


def test_wald_equals_nlme(orthodont):
    """intervals() of nlme 3.1-162, whose Hessian is by differences."""
    correlation = tlmm.AR(1, time="age", step=2)
    fit = by_ml(
        LEVELS,
        orthodont.drop(index=[0, 5, 49, 98]),
        NORMAL,
        correlation=correlation,
        cov_type="observed",
    )
    wanted = [[1.4517177**2, 2.7855042**2], [1.2175726**2, 1.8855586**2], [-0.2574768, 0.5036719]]
    assert_allclose(fit.conf_int(parameters="scale"), wanted, rtol=4e-3)


def test_profile_of_nu(t_fit, orthodont):
    limits = t_fit.conf_int(method="profile", parameters=["nu[Male]", "nu[Female]"])
    assert limits.loc["nu[Female]", "upper"] == np.inf
    for nu in (
        {"Male": limits.iloc[0, 1], "Female": None},
        {"Male": None, "Female": limits.iloc[1, 0]},
    ):
        held = by_ml(GROWTH, orthodont, tlmm.StudentT(nu, by="Sex"), variance_by="Sex")
        assert 2 * (t_fit.llf - held.llf) == approx(3.841459, abs=1e-3)
    assert t_fit.profile_nu([limits.iloc[0, 0]])["llf"][0] == approx(
        t_fit.llf - 3.841459 / 2, abs=1e-3
    )


def test_profile_from_a_zero_variance():
    """confint() of lme4 1.1-31."""
    fit = by_ml("Yield ~ 1 + (1 | Batch)", tlmm.datasets.load("dyestuff2"), NORMAL)
    assert_allclose(
        np.sqrt(fit.conf_int(method="profile", parameters="Batch[Intercept]")),
        [[0, 2.08404]],
        rtol=1e-3,
    )


def test_a_profile_reaches_zero_from_a_small_estimate():
    data = {
        "g": np.arange(90) // 6,
        "t": np.arange(90) % 6,
        "y": np.random.default_rng(5).normal(size=90),
    }
    fit = tlmm.fit("y ~ t + (t | g)", data, NORMAL)
    assert fit.random_scale["g"].iloc[0, 0] > 0.01
    assert fit.conf_int(method="profile", parameters="g[Intercept]").iloc[0, 0] == 0


def test_a_profile_survives_a_useless_standard_error(orthodont):
    fit = tlmm.fit(LEVELS, orthodont, NORMAL, correlation=tlmm.AR(2, time="age", step=2))
    assert 1 < fit.conf_int(method="profile", parameters="error").iloc[0, 0] < 2


@pytest.mark.parametrize("method", ["wald", "profile"])
def test_intervals_of_car1_ignore_the_unit_of_time(sleep, method):
    def limits(unit):
        fit = tlmm.fit(
            "Reaction ~ Days",
            sleep.assign(t=sleep["Days"] / unit),
            groups="Subject",
            correlation=tlmm.CAR1("t"),
        )
        return fit.conf_int(method=method, parameters="phi1") ** (1 / unit)

    assert_allclose(limits(52), limits(1), rtol=1e-4)


@pytest.mark.parametrize("kind", ["parametric", "subject"])
def test_bootstrap_is_near_the_standard_errors(orthodont, kind):
    fit = tlmm.fit("distance ~ age + (age | Subject)", orthodont)
    found = fit.bootstrap(120, kind)
    assert found.n_failed == 0 and list(found.samples) == [
        *fit.params.index,
        *fit.variance_components().index,
    ]
    assert_allclose(found.se[:2], fit.bse, rtol=0.3)
    assert (found.conf_int()["lower"][:2] < fit.params).all() and (
        fit.params < found.conf_int()["upper"][:2]
    ).all()


def test_bootstrap_counts_failures(orthodont):
    """Without its one subject, a resample cannot estimate `rare`."""
    fit = tlmm.fit(LEVELS + " + rare", orthodont.assign(rare=orthodont["Subject"] == "M01"), NORMAL)
    with pytest.warns(tlmm.ConvergenceWarning, match="refits failed"):
        found = fit.bootstrap(30, "subject")
    assert 3 < found.n_failed == 30 - len(found.samples)


def test_bootstrap_is_the_same_on_any_workers(t_fit):
    alone = t_fit.bootstrap(6, seed=3).samples
    assert_frame_equal(t_fit.bootstrap(6, seed=3, n_jobs=2).samples, alone, check_exact=True)
    assert not alone.equals(t_fit.bootstrap(6, seed=4).samples)
    limits = t_fit.conf_int(method="bootstrap", parameters="age", n=6, seed=3)
    assert_allclose(limits.loc["age"], alone["age"].quantile([0.025, 0.975]))


@pytest.mark.filterwarnings("ignore")
def test_bootstrap_on_a_dask_cluster(t_fit):
    from distributed import Client

    cluster = Client(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1")
    with cluster as client, joblib.parallel_config(backend="dask"):
        spread = t_fit.bootstrap(6, seed=3).samples
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    assert_frame_equal(spread, t_fit.bootstrap(6, seed=3).samples, check_exact=True)


def test_options_take_effect_or_raise(t_fit, capsys):
    with pytest.raises(tlmm.ModelError, match="only to method='bootstrap'"):
        t_fit.conf_int(n=10)
    with pytest.raises(tlmm.ModelError, match=r"nu\[Male\]"):
        t_fit.conf_int(parameters="nu[male]")
    t_fit.bootstrap(3, progress=True)
    assert "bootstrap" in capsys.readouterr().err


def test_r_squared_and_icc(sleep):
    for family in (NORMAL, tlmm.StudentT(5)):
        fitted = by_ml(SLEEP, sleep, family)
        fit = fitted.model.evaluate(fitted.params, fitted.random_scale, fitted.error_scale)
        Z, factor = np.column_stack([np.ones(180), sleep["Days"]]), 1 / (1 - 2 / fit.nu)
        f, e = np.var(Z @ fit.params, ddof=1), factor * fit.error_scale
        r = factor * np.mean(np.diag(Z @ fit.random_scale["Subject"].to_numpy() @ Z.T))
        assert_allclose(fit.r_squared(), np.array([f, f + r]) / (f + r + e))
        assert fit.icc()["Subject"] == approx(r / (r + e))
    with pytest.raises(tlmm.ModelError, match="scales=True"):
        tlmm.Model(SLEEP, sleep, tlmm.StudentT(2)).evaluate([0, 1], np.eye(2), 1).r_squared()
