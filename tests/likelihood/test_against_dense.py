"""Every fast path, score and information matrix, against the dense likelihood."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.dense import Dense
from tests.models import DATA, SPECS
from tests.support import AS_PUBLISHED, results_of
from tlmm.algorithms.algorithm import Run
from tlmm.algorithms.starts import moment_start
from tlmm.fitting.estimate import Estimate
from tlmm.likelihood.closed_form import qr_kernel
from tlmm.likelihood.objective import Objective
from tlmm.numerics.differences import jacobian

every_model = pytest.mark.parametrize("name", SPECS)


@cache
def away_from_maximum(name):
    model = SPECS[name].model(DATA)
    objective = Objective(model._design.problem)
    chart = objective.chart(moment_start(objective.problem))
    return model, objective, chart.move(0.2 * np.random.default_rng(1).normal(size=chart.size))


def results_at(name, point):
    model, objective, _ = away_from_maximum(name)
    estimate = Estimate(Run.given(objective, point))
    return results_of(model, estimate)


@cache
def dense_model(name):
    _, _, point = away_from_maximum(name)
    return Dense(SPECS[name], DATA, results_at(name, point))


def dense_at(name, point):
    return dense_model(name).at(results_at(name, point))


@every_model
@pytest.mark.parametrize("reml", [False, True])
def test_value_and_score(name, reml):
    _, objective, point = away_from_maximum(name)
    objective = objective.but(reml=reml)
    chart = objective.chart(point)
    assert_allclose(objective.value(point), dense_at(name, point).loglike(reml), rtol=1e-11)
    gradient = objective.gradient(chart)
    for direction in np.random.default_rng(2).normal(size=(3, chart.size)):
        above, below = (
            dense_at(name, chart.move(h * direction)).loglike(reml) for h in (1e-5, -1e-5)
        )
        assert_allclose(gradient @ direction, (above - below) / 2e-5, rtol=1e-6, atol=1e-5)


@every_model
def test_hessian(name):
    _, objective, point = away_from_maximum(name)
    chart = objective.chart(point)
    differences = jacobian(lambda step: objective.gradient(chart, step), np.zeros(chart.size), 1e-4)
    hessian = objective.hessian(chart, *objective.newton(chart))
    assert_allclose(
        hessian,
        differences,
        atol=(2e-4 if objective.approximate_hessian.any() else 1e-6) * np.abs(differences).max(),
    )


@every_model
def test_expected_information(name):
    """The formulas of Lange, Little and Taylor (1989), appendix B, with dense derivatives of V."""
    _, objective, point = away_from_maximum(name)
    chart = objective.chart(point)
    scales = objective.problem.layout.scales
    dense = dense_at(name, point)
    slopes = chart.differences(
        lambda step: dense_at(name, chart.move(step)).V,
        np.zeros(chart.size),
        range(chart.size)[scales],
    )
    wanted = 0
    for index, nu in dense.blocks():
        A = np.linalg.solve(dense.V[np.ix_(index, index)], slopes[:, index][:, :, index])
        traces, shrink = np.einsum("aii->a", A), 1 / (nu + len(index) + 2)
        wanted += (
            (1 - 2 * shrink) * np.einsum("aij,bji->ab", A, A) - shrink * np.outer(traces, traces)
        ) / 2
    found = chart.at_centre(np.zeros(chart.size), objective.likelihood.expected_information(point))[
        1
    ]
    assert_allclose(found[scales, scales], wanted, atol=1e-6 * np.abs(wanted).max())


@every_model
def test_fit_and_what_follows_from_it(name):
    fit = SPECS[name].model(DATA).fit(**AS_PUBLISHED)
    dense = Dense(SPECS[name], DATA, fit)
    assert fit.converged
    assert_allclose(fit.llf, dense.loglike(), rtol=1e-10)
    assert_allclose(
        fit.cov_params(), np.linalg.inv(dense.fixed_information()), rtol=1e-7, atol=1e-12
    )
    assert_allclose(
        np.ravel(fit.fittedvalues.T), dense.mean + dense.given_observed(dense.G), atol=1e-8
    )
    assert_allclose(np.ravel(fit.impute().T), dense.mean + dense.given_observed(dense.V), atol=1e-8)
    stated = fit.model.evaluate(
        fit.params,
        fit.random_scale,
        fit.error_scale,
        fit.correlation_params,
        fit.nu,
        variance_params=fit.variance_params,
    )
    assert_allclose(stated.llf, fit.llf, rtol=1e-10)


def test_batches_add_up(monkeypatch):
    _, whole, point = away_from_maximum("groups")
    monkeypatch.setattr(qr_kernel, "_BATCH", 5)
    for reml in (False, True):
        batched = Objective(whole.problem, reml)
        rowwise = Objective(whole.problem, reml, keep_rows=True)
        assert len(batched.likelihood.kernels) == 3
        assert_allclose(batched.value(point), rowwise.value(point), rtol=1e-12)
        assert_allclose(batched.score(point), rowwise.score(point), rtol=1e-7)
