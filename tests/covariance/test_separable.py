"""SeparableAR, against the dense normal likelihood, and its filter against the dense factor."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tlmm
from tests.support import by_ml, said
from tlmm.covariance import field_whitening

PLAIN, NUGGET = (tlmm.SeparableAR(["row", "col"], nugget) for nugget in (False, True))


def correlation(data, phi, nugget=0):
    lags = [np.abs(np.subtract.outer(*[data[name].to_numpy()] * 2)) for name in ("row", "col")]
    return (1 - nugget) * phi[0] ** lags[0] * phi[1] ** lags[1] + nugget * np.eye(len(data))


def field(n_rows=8, n_cols=11, seed=0):
    """Shuffled, with gaps, a missing column and twenty genotypes."""
    rng = np.random.default_rng(seed)
    row, col = np.divmod(np.arange(n_rows * n_cols), n_cols)
    data = pd.DataFrame({"row": row, "col": col + (col > 3), "gen": rng.permutation(len(row)) % 20})
    errors = np.linalg.cholesky(correlation(data, [0.6, 0.7], 0.2)) @ rng.standard_t(6, len(row))
    data = data.assign(x=rng.normal(size=len(row)), site=row // 4)
    return data.assign(y=errors + rng.normal(size=20)[data["gen"]]).sample(frac=0.9, random_state=1)


@pytest.mark.parametrize("size", [(8, 11), (25, 9)])
def test_the_likelihood_with_random_genotypes_is_the_dense_one(size):
    data = field(*size)
    model = tlmm.Model("y ~ 1 + (1 | gen)", data, tlmm.Normal(), correlation=NUGGET)
    same = np.equal.outer(*[data["gen"].to_numpy()] * 2)
    covariance = 2 * correlation(data, [-0.3, 0.8], 0.1) + 0.5 * same
    expected = stats.multivariate_normal(cov=covariance).logpdf(data["y"])
    assert_allclose(model.evaluate([0], 0.5, 2, [-0.3, 0.8, 0.1]).llf, expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y ~ x", tlmm.Normal(), {"correlation": PLAIN, "df_method": "kenward-roger"}),
        ("y ~ x + (1 | gen)", tlmm.Normal(), {"correlation": NUGGET, "variance": "x"}),
        ("y ~ x + (1 | gen)", tlmm.IndependentT(6), {"correlation": PLAIN}),
        ("y ~ x", tlmm.StudentT(5), {"correlation": PLAIN, "groups": "site"}),
    ],
)
def test_the_filter_gives_the_dense_factors_results(formula, family, options, monkeypatch):
    data = field()
    data.iloc[:3, -1] = np.nan
    results = []
    for small in (10, 1000):
        monkeypatch.setattr(field_whitening, "SMALL_FIELD", small)
        fit, _ = said(lambda: tlmm.fit(formula, data, family, reml=True, **options))
        assert fit.converged and (fit._fit.problem.lines is None) == (small > 10)
        components = fit.variance_components()[["estimate", "se"]].dropna()
        results.append([fit.llf, fit.tidy(), components, fit.impute(), fit.simulate(seed=0)])
        assert fit.impute("draw", seed=0).notna().all()
    for filtered, dense in zip(*results, strict=True):
        assert_allclose(filtered, dense, rtol=2e-3, atol=1e-4)


def test_the_order_of_the_coordinates_does_not_matter():
    fit = tlmm.fit("y ~ x", field(), correlation=PLAIN)
    other = fit.update(correlation=tlmm.SeparableAR(["col", "row"]))
    assert_allclose(other.llf, fit.llf, atol=1e-6)
    assert_allclose(other.correlation_params[::-1], fit.correlation_params, atol=1e-4)


def test_it_is_tested_against_its_special_cases():
    fits = [
        by_ml("y ~ x", field(), tlmm.Normal(), correlation=one) for one in (None, PLAIN, NUGGET)
    ]
    assert tlmm.lrt(*fits[:2]).method == "chi-square(2)"
    assert "boundary of nugget" in tlmm.lrt(*fits[1:]).method


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"row": lambda d: d["row"] / 2}, "counts plots, but 'row'"),
        ({"row": lambda d: d["row"] * 10}, "lie 10 apart"),
        ({"row": 1}, "'row' never changes"),
        ({"row": lambda d: d["row"] // 2}, "at one place"),
    ],
)
def test_a_bad_grid_is_refused(changes, words):
    with pytest.raises(tlmm.DataError, match=words):
        tlmm.Model("y ~ x", field().assign(**changes), correlation=PLAIN)


def test_it_needs_two_coordinates():
    with pytest.raises(tlmm.ModelError, match="two columns"):
        tlmm.SeparableAR("row")
