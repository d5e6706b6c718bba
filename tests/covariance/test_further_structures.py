"""ARMA, Toeplitz, AnteDependence, DampedExponential, Spatial, and `by=`."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tlmm
from tests.dense import spatial_correlations
from tests.support import said, visits


def serial_visits():
    """With an AR(1) process added, so that most structures have a maximum off their limits."""
    data = visits(seed=1, subjects=20, times=4)
    correlation = 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))
    process = stats.multivariate_t(shape=correlation, df=4).rvs(40, random_state=0)
    return data.assign(y=data["y"] + 3 * process[pd.factorize(data["unit"])[0], data["t"]])


DATA = serial_visits()
NORMAL = tlmm.Normal()
STRUCTURES = [
    tlmm.ARMA(1, 1, time="t"),
    tlmm.ARMA(0, 2, time="t"),
    tlmm.Toeplitz(time="t"),
    tlmm.AnteDependence(time="t"),
    tlmm.DampedExponential(time="when"),
    tlmm.Spatial("when", "linear"),
    tlmm.Spatial(["when", "x"], "exponential", nugget=True, by="arm"),
    tlmm.AR(1, time="t", by="arm"),
    tlmm.CompoundSymmetry(by="arm"),
    tlmm.Unstructured(time="t", by="arm"),
]
each_structure = pytest.mark.parametrize("structure", STRUCTURES, ids=repr)


def model(structure, family=NORMAL, data=DATA, formula="y ~ t", **options):
    return tlmm.Model(formula, data, family, groups="unit", correlation=structure, **options)


@cache
def normal_fit(structure):
    return model(structure).fit()


def field(n_rows=80, seed=0):
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 10, (n_rows, 2))
    matrix = spatial_correlations("exponential", places, {"range": 3, "nugget": 0.2})
    y = np.linalg.cholesky(matrix) @ rng.normal(size=n_rows)
    return pd.DataFrame({"east": places[:, 0], "north": places[:, 1], "y": y})


@each_structure
def test_any_parameters_give_a_valid_matrix_and_come_back(structure):
    problem = normal_fit(structure)._fit.problem
    errors = problem.errors
    longest = np.flatnonzero(problem.occasions.block == problem.sizes.argmax())
    for theta in np.random.default_rng(0).normal(0, 1.2, (20, errors.size)):
        matrix = errors.matrices(theta, problem.occasions.take(longest[None]))[0]
        assert np.linalg.eigvalsh(matrix)[0] > 0
        values = np.array(list(errors.serial_values(theta).values()))
        back = errors.correlation.unconstrain(values, errors.axis)
        assert_allclose(back, theta[errors.serial_part], atol=1e-6)


@each_structure
def test_stated_values_and_intervals(structure):
    fit = normal_fit(structure)
    built = fit.model
    stated = {
        "params": fit.params,
        "error_scale": fit.error_scale,
        "correlation_params": fit.correlation_params,
    }
    assert built.evaluate(**stated).llf == pytest.approx(fit.llf, abs=1e-7)
    assert built.fit(start=stated).llf == pytest.approx(fit.llf, abs=1e-5)
    assert np.isfinite(fit.predict(DATA[:5], interval="prediction")).to_numpy().all()
    with pytest.raises(tlmm.ModelError, match="no valid"):
        built.evaluate(**stated | {"correlation_params": 0 * fit.correlation_params - 3})


@pytest.mark.parametrize("family", [tlmm.Slash(2), tlmm.ContaminatedNormal(), tlmm.IndependentT()])
@each_structure
def test_each_family(structure, family):
    fit, warned = said(model(structure, family).fit)
    assert fit.converged and (not warned or "order of the rows" in warned)
    assert fit.llf > normal_fit(structure).llf - 1
    assert np.isfinite(fit.simulate(seed=0)).to_numpy().all()


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (tlmm.ARMA(2, 0, time="t"), tlmm.AR(2, time="t")),
        (tlmm.Toeplitz(time="t"), tlmm.AR(3, time="t")),
        (tlmm.Spatial("when", "exponential"), tlmm.CAR1(time="when")),
    ],
)
def test_one_model_under_two_names(one, other):
    first = model(one).fit()
    second = model(other).fit()
    assert first.llf == pytest.approx(second.llf, abs=1e-6)
    later = DATA[:9].assign(t=6, when=6.5)
    assert_allclose(
        first.predict(later, interval="prediction"),
        second.predict(later, interval="prediction"),
        atol=5e-3,
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda **by: tlmm.AR(1, time="t", **by),
        lambda **by: tlmm.Unstructured(time="t", **by),
        lambda **by: tlmm.Spatial(["when", "x"], "rational", **by),
        lambda **by: tlmm.Spatial(["when", "x"], "spherical", **by),
    ],
)
def test_by_is_a_fit_to_each_level(make):
    data = visits(seed=1, subjects=50, times=4)
    data["y"] = data["y"].mask(np.arange(len(data)) % 17 == 0)
    whole = model(make(by="arm"), data=data, formula="y ~ arm*t", variance_by="arm").fit()
    parts = {arm: model(make(), data=rows).fit() for arm, rows in data.groupby("arm")}
    assert whole.llf == pytest.approx(sum(part.llf for part in parts.values()), abs=1e-6)
    for arm, part in parts.items():
        own = whole.correlation_params[[f"{name}[{arm}]" for name in part.correlation_params.index]]
        assert_allclose(own, part.correlation_params, rtol=1e-3)
        gaps = data[data["y"].isna() & (data["arm"] == arm)]
        forecasts = [fit.predict(gaps, new_subjects=True) for fit in (whole, part)]
        assert_allclose(*forecasts, rtol=1e-3)
        assert_allclose(whole.impute().loc[gaps.index], part.impute().loc[gaps.index], rtol=1e-3)


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        (tlmm.AR(1, time="t"), tlmm.ARMA(1, 1, time="t"), 1),
        (tlmm.AR(1, time="t"), tlmm.AnteDependence(time="t"), 2),
        (tlmm.CompoundSymmetry(), tlmm.Toeplitz(time="t"), 2),
        (tlmm.Toeplitz(time="t"), tlmm.Unstructured(time="t"), 6),
        (tlmm.CAR1(time="when"), tlmm.DampedExponential(time="when"), 1),
        (tlmm.Toeplitz(time="t"), tlmm.Toeplitz(time="t", by="arm"), 3),
    ],
)
def test_nested_structures(small, large, df):
    test = tlmm.lrt(normal_fit(small), normal_fit(large))
    assert test.df == df
    assert "boundary" not in test.method


def test_no_nugget_is_a_boundary():
    fits = [model(tlmm.Spatial("when", nugget=nugget)).fit() for nugget in (False, True)]
    assert "boundary of nugget" in tlmm.lrt(*fits).method


@pytest.mark.parametrize(
    ("small", "large"),
    [
        (tlmm.AR(1, time="t", by="arm"), tlmm.Toeplitz(time="t")),
        (tlmm.Spatial("when", "gaussian"), tlmm.Spatial("when", "exponential", True)),
    ],
)
def test_structures_that_do_not_nest(small, large):
    with pytest.raises((tlmm.ModelError, tlmm.TlmmWarning), match="correlation"):
        tlmm.lrt(model(small).fit(), model(large).fit())


def test_a_range_means_nothing_under_independence():
    data = field(40)
    independent = tlmm.fit("y ~ 1", data, NORMAL)
    spatial = tlmm.fit("y ~ 1", data, NORMAL, correlation=tlmm.Spatial("east", nugget=True))
    assert "has no meaning there" in tlmm.lrt(independent, spatial).method


def test_a_field_is_kriged():
    data = field(100)
    old, new = data[:80], data[80:]
    fit = tlmm.fit("y ~ 1", old, NORMAL, correlation=tlmm.Spatial(["east", "north"], nugget=True))
    places = data[["east", "north"]].to_numpy()
    matrix = spatial_correlations("exponential", places, fit.correlation_params)
    mean = fit.params.iloc[0]
    expected = mean + matrix[80:, :80] @ np.linalg.solve(matrix[:80, :80], old["y"] - mean)
    assert_allclose(fit.predict(new), expected)
    together = fit.predict(new, interval="prediction")
    assert_allclose(together[:1], fit.predict(new[:1], interval="prediction"))


def test_a_field_has_no_subjects():
    data = field()
    structure = tlmm.Spatial(["east", "north"], nugget=True)
    fit = tlmm.fit("y ~ 1", data, correlation=structure)
    assert fit.converged and "IndependentT" in repr(fit)
    assert "within field" in str(fit.summary())
    shuffled = tlmm.fit("y ~ 1", data.sample(frac=1, random_state=0), correlation=structure)
    assert shuffled.llf == pytest.approx(fit.llf)
    with pytest.raises(tlmm.ModelError, match="one spatial field"):
        tlmm.fit("y ~ 1", data, tlmm.StudentT(), correlation=structure)


def test_the_grid_of_ranges_finds_the_highest_maximum():
    built = tlmm.Model(
        "y ~ 1", field(seed=3), NORMAL, correlation=tlmm.Spatial(["east", "north"], "spherical")
    )
    lengths = np.geomspace(1, 15, 15)
    starts = [{"correlation_params": [length]} for length in lengths]
    heights = [built.fit(reml=False, start=start).llf for start in starts]
    assert np.ptp(heights) > 0.1
    assert built.fit(reml=False).llf > max(heights) - 1e-4


def test_fields_that_are_refused():
    data = field().rename(index=lambda row: f"plot {row}")
    data.loc["plot 7", ["east", "north"]] = data.loc["plot 3", ["east", "north"]]
    plain = tlmm.Spatial(["east", "north"])
    with pytest.raises(tlmm.DataError, match=r"'plot 3' and 'plot 7' .* nugget=True"):
        tlmm.fit("y ~ 1", data, correlation=plain)
    with_nugget = tlmm.Spatial(["east", "north"], nugget=True)
    assert tlmm.fit("y ~ 1", data, NORMAL, correlation=with_nugget).converged
    with pytest.raises(tlmm.ModelError, match="limited to 1,000"):
        tlmm.fit("y ~ 1", field(1001), correlation=plain)
    with pytest.raises(tlmm.ModelError, match="groups='arm'"):
        tlmm.fit("y ~ 1", DATA, correlation=tlmm.Spatial("when", by="arm"))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tlmm.ARMA(0, 0, time="t"), "no correlation"),
        (lambda: tlmm.ARMA(1, -1, time="t"), "q=-1"),
        (lambda: tlmm.ARMA(2, 2, time="t"), "needs 4 distinct lags"),
        (lambda: tlmm.Toeplitz(time="week"), "no pair at the lag 2"),
        (lambda: tlmm.AnteDependence(time="label"), "order of the visits"),
        (lambda: tlmm.Spatial(["t", "x"], "linear"), "not positive definite"),
        (lambda: tlmm.Spatial("t", "cubic"), "cubic"),
        (lambda: tlmm.Spatial("t", nugget=0.1), "nugget=0.1"),
        (lambda: tlmm.Spatial("label"), "label"),
        (lambda: tlmm.Spatial("site", nugget=True), "no range"),
        (lambda: tlmm.AR(1, time="t", by="phase"), "changes within unit"),
        (lambda: tlmm.AR(1, time="t", by=["arm"]), "by takes the name"),
        (lambda: tlmm.Unstructured(time="t", by="last"), "None of the rows with last"),
    ],
)
def test_refusals(make, message):
    data = DATA.assign(
        week=DATA["t"] ** 2,
        label="V" + DATA["t"].astype(str),
        last=DATA.groupby("unit")["t"].transform("max") == 3,
    )
    with pytest.raises(tlmm.TlmmError, match=message):
        model(make(), data=data)


def test_a_fitted_subject_keeps_its_level():
    fit = model(tlmm.AR(1, time="t", by="arm")).fit()
    with pytest.raises(tlmm.DataError, match="had another arm"):
        fit.predict(DATA.assign(arm="drug"))


def test_the_linear_kernel_reaches_a_maximum_below_the_typical_gap():
    """lme(weight ~ Time*Diet, BodyWeight, ~ Time, corLin(form = ~ Time)) has -567.6167."""
    rats, kernel = tlmm.datasets.load("bodyweight"), tlmm.Spatial("Time", "linear")
    formula = "weight ~ Time*Diet + (Time | Rat)"
    assert tlmm.fit(formula, rats, tlmm.Normal(), reml=True, correlation=kernel).llf > -567.617


def test_the_linear_kernel_reaches_the_highest_of_many_maxima():
    rng = np.random.default_rng(8)
    t = np.sort(rng.uniform(0, 50, 40))
    distances = np.abs(t[:, None] - t)
    y = np.linalg.cholesky(0.8 * np.exp(-distances / 10) + 0.02 * np.eye(40)) @ rng.normal(size=40)
    fit = tlmm.fit(
        "y ~ 0", {"t": t, "y": y}, tlmm.Normal(), correlation=tlmm.Spatial("t", "linear")
    )
    kernels = np.maximum(1 - distances / np.geomspace(0.5, 100, 1000)[:, None, None], 0)
    scales = np.linalg.inv(kernels) @ y @ y / 40
    profile = -20 * (np.log(2 * np.pi * scales) + 1) - np.linalg.slogdet(kernels)[1] / 2
    assert fit.llf > profile.max() - 1e-6


def test_arma_keeps_its_digits_at_the_limit_of_compound_symmetry():
    """As both roots near 1, the correlation tends to 1 / (1 + (1 - phi^2) / (phi + theta)^2)."""
    theta = np.array([30 + np.log(2), 15])  # at which that ratio is 1/4
    matrix = tlmm.ARMA(1, 1, time="t").matrix(theta, np.arange(4.0)[None], None)[0]
    assert_allclose(matrix[0, 1:], 1 / (1 + 1 / 4), rtol=1e-9)
