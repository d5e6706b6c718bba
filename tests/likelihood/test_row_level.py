"""The variational and the quadrature likelihood, against a dense grid over the effects."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import tlmm
from tests.dense import Dense, Spec
from tests.hard_data import hard_model
from tests.support import results_of, visits
from tlmm.algorithms.algorithm import Run
from tlmm.algorithms.starts import moment_start
from tlmm.families.rows.student_rows import StudentRows
from tlmm.fitting.estimate import Estimate
from tlmm.likelihood.integrated import adaptive_quadrature, nodes, sites
from tlmm.likelihood.integrated.adaptive_quadrature import Quadrature
from tlmm.likelihood.integrated.variational import Variational
from tlmm.likelihood.objective import Objective
from tlmm.numerics.differences import jacobian

DATA = visits(seed=1, subjects=4, times=3).sort_values(["id", "side", "t"])
DATA = DATA.assign(when=DATA["t"] + 3 * (DATA["side"] == "R"), pair=DATA["id"] % 2)
T_EFFECTS = tlmm.IndependentT(nu_random=None)


def on_ids(effects, family=None, responses=("y",), **options):
    family = family or tlmm.IndependentT()
    return Spec(responses, "t + x", {"id": effects}, family, options, "id", "id")


ONE_FACTOR = {
    "intercepts": on_ids("1", variance_by="phase", weights="w"),
    "slopes": on_ids("t"),
    "AR(1)": on_ids("t", correlation=tlmm.AR(1, time="when")),
    "two responses": on_ids("1", responses=("y", "y2")),
    "t effects": on_ids("t", T_EFFECTS),
    "independent t effects": on_ids("t ||", T_EFFECTS),
}
OTHERS = {
    "crossed": Spec(random={"pair": "1", "side": "1"}, family=tlmm.IndependentT()),
    "crossed t effects": Spec(random={"pair": "1", "side": "1"}, family=T_EFFECTS),
    "nested": Spec(random={"id": "1", "pair": "1"}, family=tlmm.IndependentT(), subject="pair"),
}
SPECS = ONE_FACTOR | OTHERS


@cache
def away_from_maximum(name, form):
    model = SPECS[name].model(DATA)
    objective = Objective(model._design.problem)
    objective.likelihood = form(objective.problem)
    chart = objective.chart(moment_start(objective.problem))
    point = chart.move(0.2 * np.random.default_rng(1).normal(size=chart.size))
    objective = objective.refined(point)
    return model, objective, point


def whitened_model(name, form, point):
    """For each subject a and C of e = a - C u, and the Jacobian, from the public values alone."""
    (model, objective, _), spec = away_from_maximum(name, form), SPECS[name]
    estimate = Estimate(Run.given(objective, point))
    fit = results_of(model, estimate)
    dense, r = Dense(spec, DATA, fit), len(spec.responses)
    columns = []
    for group, effects in spec.random.items():
        Z = np.column_stack([np.ones(len(DATA)), DATA["t"]][: 1 + ("t" in effects)])
        Z = np.kron(np.eye(r), Z) @ np.linalg.cholesky(fit.random_scale[group])
        columns += [Z * np.tile(DATA[group] == level, r)[:, None] for level in DATA[group].unique()]
    parts = []
    for index, _ in dense.blocks():
        index = index[np.argsort(index % len(DATA), kind="stable")]  # row by row
        lower, Z = np.linalg.cholesky(dense.R[np.ix_(index, index)]), np.hstack(columns)[index]
        a = np.linalg.solve(lower, (dense.y - dense.mean)[index])
        parts.append(
            (a, np.linalg.solve(lower, Z[:, Z.any(axis=0)]), -np.log(np.diag(lower)).sum())
        )
    return parts, fit


def on_a_grid(name, point):
    parts, fit = whitened_model(name, Quadrature, point)
    even, spacing = np.linspace(-5, 5, 201, retstep=True)
    total = 0
    for a, C, jacobian_ in parts:
        s = np.reshape(np.meshgrid(*[even] * C.shape[1]), (C.shape[1], -1))
        u = np.sinh(s)
        logs = stats.t.logpdf(a[:, None] - C @ u, fit.nu).sum(axis=0)
        logs += (stats.t.logpdf(u, fit.nu_random) + np.log(np.cosh(s) * spacing)).sum(axis=0)
        total += special.logsumexp(logs) + jacobian_
    return total


def best_bound(name, point):
    """The bound, with each mean on a grid, maximised directly over q's mean and Cholesky factor."""
    parts, fit = whitened_model(name, Variational, point)
    z = np.linspace(-8, 8, 161)
    masses = stats.norm.pdf(z) * (z[1] - z[0])

    def expected(mean, roots, nu):
        values = mean[:, None] + np.linalg.norm(roots, axis=1)[:, None] * z
        if np.isinf(nu):
            return (-(values**2 + np.log(2 * np.pi)) / 2 @ masses).sum()
        return (stats.t.logpdf(0, nu) - (nu + 1) / 2 * np.log1p(values**2 / nu) @ masses).sum()

    def loss(vector, a, C):
        size = C.shape[1]
        mean, root = vector[:size], np.zeros((size, size))
        root[np.tril_indices(size)] = vector[size:]
        entropy = np.log(np.abs(np.diag(root)) * np.sqrt(2 * np.pi * np.e)).sum()
        return (
            -expected(a - C @ mean, C @ root, fit.nu)
            - expected(mean, root, fit.nu_random)
            - entropy
        )

    total = 0
    for a, C, jacobian_ in parts:
        covariance = np.linalg.inv(np.eye(C.shape[1]) + C.T @ C)
        start = [
            *covariance @ C.T @ a,
            *np.linalg.cholesky(covariance)[np.tril_indices(C.shape[1])],
        ]
        total += jacobian_ - optimize.minimize(loss, start, (a, C), jac="3-point", tol=1e-7).fun
    return total


CASES = [(name, Quadrature, on_a_grid) for name in ONE_FACTOR]
CASES += [(name, Variational, best_bound) for name in ["AR(1)", "t effects", *OTHERS]]


@pytest.mark.parametrize(("name", "form", "dense"), CASES)
def test_value_and_score(name, form, dense):
    _, objective, point = away_from_maximum(name, form)
    chart = objective.chart(point)
    assert_allclose(objective.value(point), dense(name, point), atol=2e-4)
    direction = np.random.default_rng(2).normal(size=chart.size)
    above, below = (dense(name, chart.move(h * direction)) for h in (1e-4, -1e-4))
    assert_allclose(objective.gradient(chart) @ direction, (above - below) / 2e-4, atol=3e-3)


@pytest.mark.parametrize(("name", "form"), [case[:2] for case in CASES])
@pytest.mark.parametrize("reml", [False, True])
def test_gradient_and_hessian_are_the_values(name, form, reml):
    _, objective, point = away_from_maximum(name, form)
    objective, origin = objective.but(reml=reml), np.zeros(objective.problem.layout.size)
    chart = objective.chart(point)
    gradient, cheap = objective.newton(chart)
    slopes = jacobian(lambda step: objective.value(chart.move(step)), origin, 1e-3)
    assert_allclose(gradient, slopes, atol=2e-3)
    differences = jacobian(lambda step: objective.gradient(chart, step), origin, 1e-3)
    tolerance = (2e-2 if objective.approximate_hessian.any() else 1e-3) * np.abs(differences).max()
    assert_allclose(objective.hessian(chart, gradient, cheap), differences, atol=tolerance)


SMALL = {
    "nested slopes": ("y ~ t + x + (t | pair/id)", {}),
    "crossed, with a variance formula": ("y ~ t + (1 | id) + (t || side)", {"variance": "x"}),
    "a smooth, with weights": ("y ~ s(x, k=5) + (1 | id)", {"weights": "w"}),
    "censored": ("y ~ t + (1 | id/side)", {"censored": tlmm.Censored(below="low")}),
    "skewed": ("y ~ t + (1 | id/side)", {"family": tlmm.IndependentT(skew=True)}),
    "a fixed nu": ("y ~ t + (1 | id/side)", {"family": tlmm.IndependentT(2)}),
}


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("reml", [False, True])
def test_a_small_bound_has_its_true_hessian(name, reml):
    formula, options = SMALL[name]
    data = DATA.assign(low=DATA["y"] < DATA["y"].quantile(0.2))
    model = tlmm.Model(formula, data, **{"family": tlmm.IndependentT()} | options)
    objective = Objective(model._design.problem, reml)
    chart = objective.chart(moment_start(objective.problem))
    point = chart.move(0.2 * np.random.default_rng(1).normal(size=chart.size))
    objective, chart = objective.refined(point), objective.chart(point)
    assert isinstance(objective.likelihood, Variational)
    assert not objective.approximate_hessian.any()
    _, hessian = objective.newton(chart)
    differences = jacobian(lambda step: objective.gradient(chart, step), 0 * chart.slopes(), 3e-3)
    assert_allclose(hessian, differences, atol=1e-3 * np.abs(differences).max())


def test_padded_batches_and_few_nodes_change_nothing(monkeypatch):
    """Most of these long subjects keep Gauss and Hermite's grid."""
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(30), rng.integers(20, 80, 30))
    x, effects = rng.normal(size=len(subject)), rng.normal(size=(2, 30))[:, subject]
    y = effects[0] + x * effects[1] + rng.standard_t(12, len(x))
    model = tlmm.Model("y ~ x + (x | id)", pd.DataFrame({"id": subject, "x": x, "y": y}))
    quick = model.fit()
    assert (quick._fit.estimate.posterior.levels == 0).any()
    monkeypatch.setattr(nodes, "_PADDING", 0)
    monkeypatch.setitem(adaptive_quadrature._CHEAP, 2, np.inf)
    plain = model.fit()
    assert_allclose(quick.llf, plain.llf, atol=2e-5, rtol=0)
    assert_allclose(quick.tidy(), plain.tidy(), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(("name", "form"), [("AR(1)", Quadrature), ("nested", Variational)])
def test_the_subjects_scores_add_up(name, form):
    _, objective, point = away_from_maximum(name, form)
    scores = objective.likelihood.subject_scores(point, with_scales=True)
    assert_allclose(scores.sum(axis=1), objective.score(point), atol=1e-8)


def test_the_bound_lies_just_below_the_likelihood():
    exact, bound = (away_from_maximum("slopes", form) for form in (Quadrature, Variational))
    assert 0 < exact[1].value(exact[2]) - bound[1].value(bound[2]) < 0.1


@pytest.mark.parametrize("kappa", [0, 5e-4, 2e-3, 0.3, 4])
def test_the_rows_derivatives(kappa):
    values = np.array([-30, -1.5, 0.01, 0.7, 4.0])

    def slopes(at):
        moved, density = values + at[0], StudentRows(kappa + at[1])
        logs = density.log_density(moved)
        return np.array([-logs, density.influence(moved), -density.shape_scores(moved, logs)[0]])

    at = np.array([0, 1e-8])
    in_value, in_kappa = jacobian(slopes, at, np.array([1e-6, 1e-8 + 1e-4 * kappa]))
    _, influence, minus_score = slopes(at)
    second = map(np.ravel, StudentRows(kappa + at[1]).curvatures(values, -minus_score[None]))
    wanted = [in_value[0], in_kappa[0], in_value[1], in_kappa[1], in_kappa[2]]
    assert_allclose([influence, minus_score, *second], wanted, rtol=1e-4, atol=1e-4)


def test_two_rows_that_disagree_give_two_modes():
    data = pd.DataFrame({"g": [0, 0, 1, 1], "y": [-10, 10, 0.5, 0]})
    model = tlmm.Model("y ~ 1 + (1 | g)", data, tlmm.IndependentT(3))
    stated, b = (
        model.evaluate([0.0], random_scale=400, error_scale=1),
        np.linspace(-150, 150, 30001),
    )
    rows = stats.t.pdf(data[["y"]].to_numpy() - b, 3).reshape(2, 2, -1).prod(axis=1)
    assert_allclose(stated.llf, np.log(rows @ stats.norm.pdf(b, 0, 20) * 0.01).sum(), atol=1e-4)
    assert abs(stated.random_effects["g"].iloc[0, 0]) < 0.01


@pytest.mark.parametrize("kappa", [0, 5e-4, 0.3])
@pytest.mark.parametrize("size", [1, 1e60])
def test_the_mean_log_density_survives_an_overflow_of_the_product(kappa, size):
    values, density = size * np.random.default_rng(0).normal(size=(3, 8, 5)), StudentRows(kappa)
    real = np.arange(8) < np.array([[8], [5], [1]])
    wanted = density.log_density(values).mean(axis=1, where=real[..., None])
    assert_allclose(density.mean_log_density(values, real), wanted)


def test_subjects_that_are_slow_to_settle_reach_the_same_sites_on_their_own(monkeypatch):
    rng = np.random.default_rng(0)
    outer, inner, _ = np.indices((150, 4, 5)).reshape(3, -1)
    y = rng.normal(size=150)[outer] + rng.normal(size=(150, 4))[outer, inner]
    data = pd.DataFrame({"a": outer, "b": inner, "y": y + rng.standard_t(2, len(y))})
    model = tlmm.Model("y ~ 1 + (1 | a/b)", data, tlmm.IndependentT(2))
    parts, improved_alone = [], sites._improved_alone
    monkeypatch.setattr(sites, "_improved_alone", lambda *a: parts.append(a) or improved_alone(*a))
    in_parts = model.fit()
    assert parts
    monkeypatch.setattr(sites, "_OVERHEAD", np.inf)
    assert_allclose(in_parts.llf, model.fit().llf, atol=1e-7, rtol=0)


def test_grids_that_agree_by_chance_are_not_the_last_word():
    """One subject's first two grids agree to 3e-6, and are both off by 9e-5."""
    fit = hard_model("outlier of 1e6", 5000, tlmm.IndependentT()).fit()._fit.estimate
    integral = fit.likelihood.at(fit.point)
    finest = integral.log_integrals(np.full(25, 8))
    assert_allclose(integral.logs + integral.remainder, finest, atol=2e-5, rtol=0)


def test_a_grid_that_was_led_to_a_minor_mode_is_moved():
    data = pd.DataFrame({"g": np.arange(12) // 6, "y": [-300] * 2 + [300] * 4 + [0, 1, 2] * 2})
    model = tlmm.Model("y ~ 1 + (1 | g)", data, tlmm.IndependentT(1))
    stated = model.evaluate([0.0], random_scale=9e4, error_scale=1)._fit.estimate
    objective, point = Objective(stated.problem), stated.point.but()
    on_two_rows = np.array([[1.0] * 2 + [1e-9] * 4 + [1.0] * 6, np.zeros(12)])
    objective.likelihood.suggest(point, on_two_rows)
    assert objective.value(point) < stated.llf - 10
    objective = objective.refined(point)
    assert_allclose(objective.value(point), stated.llf, atol=1e-4)


def test_the_hessian_holds_where_subjects_differ_a_million_times_more_than_their_errors():
    """The grid's error in the rows' moments is then multiplied by a million."""
    fit = hard_model("subjects 1e6 apart", 20005, tlmm.IndependentT(skew=True)).fit()
    assert fit.converged and fit.n_iter < 30


@pytest.mark.parametrize("reml", [False, True])
def test_at_the_normal_the_scales_have_their_hessian_in_closed_form(reml):
    model = tlmm.Model("y ~ t + x + (t | id) + (1 | rater)", visits(), tlmm.IndependentT())
    objective = Objective(model._design.problem, reml)
    chart = objective.chart(moment_start(objective.problem).but(shape=np.zeros(2)))
    assert objective.likelihood.exact_hessian(chart, None, np.eye(chart.size)) is not None
    hessian, inner = objective.hessian(chart, *objective.newton(chart)), chart.layout.shapes.start
    at = np.zeros(chart.size)
    differences = chart.differences(
        lambda step: objective.gradient(chart, step), at, np.arange(inner)
    )
    assert_allclose(hessian[:inner, :inner], differences[:, :inner], rtol=1e-3, atol=1e-2)
