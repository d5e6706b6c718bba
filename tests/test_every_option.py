"""Any mix of options matches the dense likelihood and serves every method, or is duly refused."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tlmm
from tests.dense import Dense, Spec, known_matrices
from tests.support import visits

DATA = visits(seed=3, subjects=14, times=4)
FAMILIES = [
    tlmm.Normal(),
    tlmm.Normal(),
    tlmm.StudentT(),
    tlmm.StudentT(4),
    tlmm.StudentT(by="arm"),
]
CORRELATIONS = [
    None,
    None,
    tlmm.AR(1, time="t"),
    tlmm.AR(2, time="t"),
    tlmm.CAR1(time="when"),
    tlmm.CompoundSymmetry(),
    tlmm.Unstructured(time="t"),
    tlmm.Known(known_matrices(DATA, "unit")),
]
FURTHER_CORRELATIONS = [
    tlmm.ARMA(1, 1, time="t"),
    tlmm.ARMA(0, 1, time="t", by="arm"),
    tlmm.Toeplitz(time="t"),
    tlmm.Toeplitz(time="t", by="arm"),
    tlmm.AnteDependence(time="t"),
    tlmm.AnteDependence(time="t", by="arm"),
    tlmm.DampedExponential(time="when"),
    tlmm.DampedExponential(time="when", by="arm"),
    tlmm.Spatial(["when", "x"], "spherical"),
    tlmm.Spatial("t", "gaussian", nugget=True),
    tlmm.Spatial(["when", "x"], "exponential", by="arm"),
    tlmm.AR(2, time="t", by="arm"),
    tlmm.CAR1(time="when", by="arm"),
    tlmm.CompoundSymmetry(by="arm"),
    tlmm.Unstructured(time="t", by="arm"),
]
GROUPINGS = [  # the random terms, and the subject
    ({}, "unit"),
    ({"unit": "1"}, "unit"),
    ({"unit": "x ||"}, "unit"),
    ({"id": "t"}, "id"),
    ({"id": "1", "unit": "0 + x"}, "id"),
    ({"id": "1", "rater": "1"}, None),
]


def draw(seed, families=FAMILIES, correlations=CORRELATIONS, groupings=GROUPINGS):
    rng = np.random.default_rng(seed)

    def pick(choices):
        return choices[rng.integers(len(choices))]

    random, subject = pick(groupings)
    responses = pick([("y",), ("y",), ("y", "y2")])
    options = {
        "correlation": pick(correlations),
        "variance_by": pick([None, "arm", "phase"]),
        "weights": pick([None, "w"]),
    }
    if not random or (options["correlation"] and "unit" not in random):
        options["groups"] = "unit"
    family = pick(families)
    reml = pick([False, True])
    options["variance"] = pick([None, None, "x"])
    options = {name: value for name, value in options.items() if value is not None}
    return Spec(responses, "t + x", random, family, options, subject, "unit"), reml


def check_methods(fit, spec):
    assert "Observations" in fit.summary().as_latex()
    assert (
        fit.diagnostics()["n"].sum()
        == fit.nobs
        == np.isfinite(fit.simulate(seed=0)).to_numpy().sum()
    )
    assert np.isfinite(fit.predict(DATA[:5], interval="confidence")).to_numpy().all()
    copy = pickle.loads(pickle.dumps(fit))
    assert_allclose(copy.predict(DATA), fit.predict(DATA))
    structure = spec.options.get("correlation")
    rows_are_new = isinstance(structure, tlmm.CompoundSymmetry) or getattr(
        structure, "nugget", False
    )
    if not rows_are_new:
        assert_allclose(copy.predict(DATA), fit.fittedvalues, atol=1e-8)
    assert len(fit.anova()) == 2 * len(spec.responses)


def refusals(spec):
    """The messages with which this mix may be refused. With none, it must be fitted."""
    crossed = "rater" in spec.random
    unstructured = isinstance(spec.options.get("correlation"), tlmm.Unstructured)
    messages = []
    if crossed and len(spec.responses) > 1:
        messages.append("Several responses need nested grouping factors")
    if crossed and isinstance(spec.family, tlmm.StudentT):
        messages.append("With crossed factors there are no independent subjects")
    if unstructured and spec.options.get("variance_by") == "phase":  # a function of the time
        messages.append("already gives each time its own scale")
    covers_intercept = isinstance(
        spec.options.get("correlation"), tlmm.CompoundSymmetry | tlmm.Toeplitz | tlmm.Unstructured
    )
    is_plain = len(spec.responses) == 1 and "weights" not in spec.options
    if covers_intercept and is_plain and spec.random.get("unit") in ("1", "x ||"):
        messages.append("already covers the random term")
    return messages


def built(spec):
    """The model, or None once it has been refused as it should be."""
    if not refusals(spec):
        return spec.model(DATA)
    with pytest.raises(tlmm.ModelError, match="|".join(refusals(spec))):
        spec.model(DATA)
    return None


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(80))
def test_exact_families(seed):
    check_exact(*draw(seed))


@pytest.mark.slow
@pytest.mark.parametrize("offset", range(3))
@pytest.mark.parametrize("number", range(len(FURTHER_CORRELATIONS)))
def test_further_structures(number, offset):
    check_exact(*draw(3 * number + offset, correlations=[FURTHER_CORRELATIONS[number]]))


@pytest.mark.parametrize("seed", range(8))
def test_factors_crossed_within_subjects(seed):
    grouping = ({"site": "1", "id": "1", "site:side": "1"}, "site")
    families = [tlmm.Normal(), tlmm.StudentT(), tlmm.StudentT(by="arm")]
    check_exact(*draw(seed, families, CORRELATIONS[:5], [grouping]))


def check_exact(spec, reml):
    if (model := built(spec)) is None:
        return
    # In so small a sample, errors as free as these may become singular beside random effects.
    is_free = isinstance(spec.options.get("correlation"), tlmm.Unstructured | tlmm.Toeplitz)
    may_run_off = bool(spec.random) and is_free
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tlmm.ConvergenceWarning)
        warnings.filterwarnings("ignore", "groups= adds no")
        warnings.filterwarnings("ignore", ".*(Use family=tlmm.IndependentT|typical values)")
        fit = model.fit(reml=reml)
    assert fit.converged != bool(caught)
    assert fit.converged or may_run_off
    tolerance = 1e-8 if fit.converged else 1e-6
    assert_allclose(fit.llf, Dense(spec, DATA, fit).loglike(reml), rtol=tolerance)
    check_methods(fit, spec)


@pytest.mark.parametrize("seed", range(12))
def test_independent_t_with_normal_tails(seed):
    """With both nu infinite it is the normal model, so it must match the dense likelihood."""
    spec, _ = draw(seed, [tlmm.IndependentT(nu=np.inf)])
    if (model := built(spec)) is None:
        return
    fit = model.fit(reml=False)
    assert abs(fit.llf - Dense(spec, DATA, fit).loglike()) < 5 * fit.llf_error + 1e-6
    check_methods(fit, spec)


def test_every_further_structure_is_fitted_in_some_draw():
    for number, structure in enumerate(FURTHER_CORRELATIONS):
        specs = [draw(3 * number + offset, correlations=[structure])[0] for offset in range(3)]
        assert not all(map(refusals, specs)), structure


def test_most_draws_are_fitted():
    assert sum(not refusals(draw(seed)[0]) for seed in range(80)) > 50
