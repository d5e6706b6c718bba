"""The censored likelihoods and their posteriors, against sums over dense grids."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import tlmm
from tests.hard_data import hard_model
from tlmm.algorithms.starts import moment_start
from tlmm.families.rows.student_rows import StudentRows
from tlmm.families.rows.tail_areas import TailArea
from tlmm.likelihood.censored import censored_subjects
from tlmm.likelihood.objective import Objective

Z = np.array([-1e4, -40, -7.3, -1, -1e-3, 0, 0.02, 2.5, 9, 40])


def lower_tail(z, kappa):
    return TailArea(StudentRows(kappa).tails, z, np.ones(1))


@pytest.mark.parametrize("nu", [0.2, 1, 2.5, 30, 5000, np.inf])
def test_tail_areas_keep_their_digits_far_out(nu):
    z = Z[1:] if nu == 5000 else Z  # where SciPy's own underflows
    tail = lower_tail(z, 1 / nu)
    if np.isinf(nu):
        wanted = special.log_ndtr(z)
    else:
        smaller = special.stdtr(nu, -np.abs(z))
        wanted = np.where(z > 0, np.log1p(-smaller), np.log(smaller))
    assert_allclose(tail.log, wanted, rtol=2e-7 if nu < 1 else 1e-8)


@pytest.mark.parametrize("kappa", [2e-4, 0.03, 0.4, 3])
def test_the_derivatives_of_a_tail_area(kappa):
    z, step = Z[2:-1], 1e-5 * max(kappa, 0.01)
    tail, above, below = (lower_tail(z, kappa + k * step) for k in (0, 1, -1))
    assert_allclose(tail.shape_scores[0], (above.log - below.log) / (2 * step), 1e-4, 1e-7)
    assert_allclose(
        tail.shape_hessians[0], (above.shape_scores - below.shape_scores) / (2 * step), 1e-4, 1e-6
    )
    slope = (lower_tail(z + 1e-5, kappa).log - lower_tail(z - 1e-5, kappa).log) / 2e-5
    assert_allclose(tail.hazard, slope, 1e-4)


def _data():
    """Ten subjects: some with no censored row, one with only such, and one far beyond a limit."""
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"id": np.arange(40) // 4, "t": np.arange(40) % 4.0})
    y = 0.3 * data["t"] + rng.normal(size=10)[data["id"]] + 0.6 * rng.standard_t(4, 40)
    y[:4] = -5
    data = data.assign(low=y < -0.7, high=y > 2, y=y.clip(-0.7, 2), arm=data["id"] % 2)
    data.loc[21, ["y", "low", "high"]] = -5.0, True, False
    return data


DATA, CENSORED = _data(), tlmm.Censored(below="low", above="high")
BETA, PSI, SIGMA = [0.1, 0.25], 0.8, 0.4
SIDE = (1 * DATA["low"] - DATA["high"]).to_numpy()


def dense(family, nu):
    """The log-likelihood, and the means given the data of b, of tau and of each value."""
    b = np.linspace(-60, 60, 3001)[:, None, None] * np.sqrt(PSI)
    log_tau = np.linspace(-12, 4, 161)[:, None] if family == "subjects" else np.zeros((1, 1))
    tau = np.exp(log_tau)
    law = stats.t(nu) if family == "rows" else stats.norm
    prior = stats.norm.logpdf(b, 0, np.sqrt(PSI / tau)) + np.log(b[1] - b[0])
    if family == "subjects":
        prior = prior + stats.gamma.logpdf(tau, nu / 2, scale=2 / nu) + log_tau + np.log(0.1)
    total, effects, weights, values = 0, [], [], []
    for rows in np.arange(40).reshape(10, 4):
        side, y = SIDE[rows], DATA["y"].to_numpy()[rows]
        mean, root = BETA[0] + BETA[1] * DATA["t"].to_numpy()[rows] + b, np.sqrt(SIGMA / tau)
        z = np.where(side, side, 1) * (y - mean) / root
        logs = np.where(side, law.logcdf(z), law.logpdf(z) - np.log(root))
        joint = prior + logs.sum(axis=-1, keepdims=True)
        total += special.logsumexp(joint)
        masses = special.softmax(joint)
        in_tail = -np.exp(law.logpdf(z) - law.logcdf(z))
        if family == "rows":
            in_tail *= (nu + z**2) / (nu - 1)
        effects.append((masses * b).sum())
        weights.append((masses * tau).sum())
        values += list(np.where(side, (masses * (mean + side * root * in_tail)).sum((0, 1)), y))
    return total, effects, weights, values


FAMILIES = {"normal": tlmm.Normal(), "rows": tlmm.IndependentT(), "subjects": tlmm.StudentT()}


def stated(family, formula="y ~ t + (1 | id)"):
    model = tlmm.Model(formula, DATA, FAMILIES[family], censored=CENSORED)
    return model.evaluate(BETA, PSI, SIGMA, nu=None if family == "normal" else 5)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_likelihood_and_the_conditional_means_are_those_of_a_dense_grid(family):
    llf, effects, weights, values = dense(family, 5)
    fit = stated(family)
    assert fit.llf == pytest.approx(llf, abs=1e-4)
    assert_allclose(fit.random_effects["id"].iloc[:, 0], effects, atol=2e-3)
    assert_allclose(fit.impute(), values, atol=3e-3)
    assert_allclose(fit._fit.estimate.posterior.subject_weights(), weights, rtol=1e-3)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ t + (t | id)", tlmm.Normal()),
        ("y ~ t + (1 | id)", tlmm.IndependentT()),
        ("y ~ t + (1 | id) + (1 | t)", tlmm.IndependentT()),
        ("y ~ t + (t | id)", tlmm.StudentT()),
        ("y ~ t + (1 | id)", tlmm.StudentT(by="arm")),
        ("y ~ t", tlmm.StudentT()),
    ],
)
def test_the_gradient_is_that_of_the_value(formula, family, reml):
    model = tlmm.Model(formula, DATA, family, censored=CENSORED, variance_by="arm")
    objective = Objective(model._design.problem, reml)
    point = moment_start(objective.problem)
    objective = objective.refined(point)
    chart = objective.chart(point)
    origin = np.zeros(chart.size)
    wanted = chart.differences(lambda step: objective.value(chart.move(step)), origin, length=1e-3)
    assert_allclose(objective.gradient(chart), wanted, atol=5e-3)
    assert_allclose(objective.newton(chart)[0], wanted, atol=5e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_draws_lie_beyond_their_limits_and_have_the_conditional_mean(family):
    fit, rng = stated(family), np.random.default_rng(0)
    draws = np.array([fit.impute("draw", seed=rng) for _ in range(40)])
    assert (SIDE * (DATA["y"].to_numpy() - draws) >= 0).all()
    assert_allclose(draws[0, SIDE == 0], DATA["y"][SIDE == 0])
    errors = ((draws - fit.impute().to_numpy()) * SIDE).sum(axis=1)
    assert abs(errors.mean()) < 3.5 * errors.std() / np.sqrt(len(errors))


def test_a_nu_near_one_gets_enough_nodes_for_the_weight(monkeypatch):
    """Eight nodes are off by 8e-4 here."""
    fit = hard_model("censored", 5010, tlmm.StudentT()).fit(reml=False)._fit.estimate
    monkeypatch.setattr(censored_subjects, "FEW_NODES", 64)
    objective, point = Objective(fit.problem), fit.point.but()
    objective = objective.refined(point)
    assert fit.llf == pytest.approx(objective.value(point), abs=3e-5)
