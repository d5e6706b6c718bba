import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import tlmm
from tests.dense import Dense
from tests.models import DATA, SPECS
from tests.support import GROWTH, SLEEP, by_ml


def test_orthodont(t_fit):
    """Pinheiro, Liu and Wu (2001), Figure 5."""
    table = t_fit.diagnostics()
    assert table.index[table["stands_out"] == "errors"].tolist() == ["M09", "M13"]
    assert table["distance_random"].idxmax() == "M10"
    shape, rate = (t_fit.nu["Male"] + 4) / 2, (t_fit.nu["Male"] + table.loc["M09", "distance"]) / 2
    assert_allclose(
        table.loc["M09", ["tau_lower", "tau_upper"]].tolist(),
        stats.gamma.interval(0.95, shape, 0, 1 / rate),
    )


def test_creatinine(creatinine):
    table = tlmm.fit("wt + sc + age + cr ~ 1", creatinine.set_axis(range(1, 35))).diagnostics()
    assert table.index[table["outlier"]].tolist() == [27]


@pytest.mark.parametrize("name", ["groups", "AR(1), two responses", "nested"])
def test_distances_and_residuals_against_dense(name):
    fit = SPECS[name].model(DATA).fit()
    dense, table = Dense(SPECS[name], DATA, fit), fit.diagnostics().sort_index()
    marginal = dense.y - dense.mean
    errors = marginal - dense.given_observed(dense.G)
    assert_allclose(np.ravel(fit.residuals("marginal").T), marginal, atol=1e-9)
    squares = np.ravel(fit.residuals("normalised").T) ** 2
    for (index, nu), (_, row) in zip(dense.blocks(), table.iterrows(), strict=True):
        block = np.ix_(index, index)
        assert row["distance"] == approx(
            marginal[index] @ np.linalg.solve(dense.V[block], marginal[index])
        )
        assert row["distance_error"] == approx(
            errors[index] @ np.linalg.solve(dense.R[block], errors[index])
        )
        assert row["distance_error"] == approx(squares[index].sum())
        assert row["pvalue"] == approx(
            stats.f.sf(row["distance"] / len(index), len(index), min(nu, 1e9)), abs=1e-6
        )


def test_pvalues_are_uniform_under_the_model(sleep):
    many = (
        sleep.loc[np.tile(sleep.index, 100)].assign(Subject=np.arange(18_000) // 10).reset_index()
    )
    values = {
        "params": [250, 10],
        "random_scale": [[600, 10], [10, 30]],
        "error_scale": 600,
        "nu": 4,
    }
    many["Reaction"] = tlmm.Model(SLEEP, many).evaluate(**values).simulate(seed=0)
    table = tlmm.Model(SLEEP, many).evaluate(**values).diagnostics()
    for column in ("pvalue", "pvalue_random", "pvalue_error"):
        assert stats.kstest(table[column], "uniform").pvalue > 0.001


def test_influence(orthodont):
    fit = tlmm.fit(GROWTH, orthodont)
    exact, quick = fit.influence("exact"), fit.influence("one-step")
    without = tlmm.fit(GROWTH, orthodont.query("Subject != 'M13'"))
    change = without.params - fit.params
    assert_allclose(exact.loc["M13", change.index], change, atol=1e-5)
    assert exact.loc["M13", "nu"] == approx(without.nu - fit.nu, rel=1e-3)
    assert exact.loc["M13", "cooks_distance"] == approx(
        change @ np.linalg.solve(fit.cov_params(), change) / 4, rel=1e-3
    )
    assert exact.corrwith(quick).min() > 0.9


def test_contamination(orthodont):
    fit = by_ml(GROWTH, orthodont, tlmm.StudentT())
    curves = fit.contamination(3, [0, 30, 3000])
    shifted = orthodont.assign(distance=orthodont["distance"] + 30 * (orthodont.index == 3))
    for name, family in (("t", tlmm.StudentT()), ("normal", tlmm.Normal())):
        assert_allclose(
            curves.loc[(name, 30), fit.params.index],
            by_ml(GROWTH, shifted, family).params,
            atol=1e-4,
        )
    assert np.ptp(curves.loc["t", "age"]) < 0.1 and np.ptp(curves.loc["normal", "age"]) > 10
    with pytest.raises(tlmm.ModelError, match="label 999"):
        fit.contamination(999)
