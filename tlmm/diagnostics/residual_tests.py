"""Tests of a fit's assumptions from its residuals, with no refitting.

Each statistic is made insensitive to the estimates, and as far as possible to the other
assumptions. Its mean and spread come from data simulated at the estimates, so the same tests serve
every family and design.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import special

from tlmm.fitting.estimate import Estimate
from tlmm.likelihood.closed_form.general_kernel import Conditional
from tlmm.likelihood.simulation import simulate
from tlmm.likelihood.whitened import Solved, make_solver, row_variances, split
from tlmm.likelihood.working_model import WorkingModel
from tlmm.linalg.arrays import Array

Key = TypeVar("Key")

_SIMULATED_VALUES = 4_000_000
_BATCH = 500_000  # values
_STRETCH = 30  # of the effects' roots, which makes them all but fixed effects
_WILD = 15  # median absolute errors


class Projection:
    """The normal model's linear maps from responses to residuals and effects, at the estimates.

    Attributes
    ----------
    room, conditional_room : array
        1 less each value's leverage, with the effects of grouping factors as fixed or as random.
    """

    def __init__(self, estimate: Estimate) -> None:
        self.problem = problem = estimate.problem
        self.state: Conditional = WorkingModel(problem).state(estimate.point)
        terms, count = self.state.terms, problem.n_values
        self._terms = [t.with_values(t.Z * _STRETCH) if t.grouping else t for t in terms]
        self._solver = make_solver(problem, self._terms)
        self.room = np.maximum(1 - row_variances(self._solver, self._terms, count), 1e-9)
        of_random = row_variances(self.state.solver, terms, count)
        self.conditional_room = np.maximum(1 - of_random, 1e-9)

    def within(self, whitened: Array) -> Array:
        return split(self._solver, self._terms, whitened).residuals / np.sqrt(self.room)

    @cached_property
    def effect_factors(self) -> list[Array]:
        """From each term's standardised effects to those that are judged.

        They are the user's and, since an intercept may lie far from the data, the effect at the
        data's centre.
        """
        factors = []
        for to_user, factor in zip(self.problem.units.random, self.state.factors, strict=True):
            directions = to_user / np.linalg.norm(to_user, axis=1, keepdims=True)
            is_centred = np.abs(directions[:, 0]).max() > 0.99
            factors.append(np.vstack([directions @ factor, factor[: int(not is_centred)]]))
        return factors

    @cached_property
    def effect_roots(self) -> list[Array]:
        """The standard deviations of their predictions: (effects, levels) for each term."""
        roots = []
        pairs = zip(self.effect_factors, self.state.solver.effect_variances(), strict=True)
        for factor, left in pairs:
            explained = np.eye(len(left))[..., None] - left
            roots.append(np.sqrt(np.abs(np.einsum("aj,jkl,ak->al", factor, explained, factor))))
        return roots


class Residuals:
    """Of some data sets, which run along the first axis of each array."""

    def __init__(self, projection: Projection, y: Array, mean: Array) -> None:
        self.projection, self.problem = projection, projection.problem
        self._y = y
        self._whitened = projection.state.whitening.apply(y - mean)

    @cached_property
    def errors(self) -> Array:
        """Studentised residuals from which the effects are gone, whatever their distribution."""
        return self.projection.within(self._whitened)

    @cached_property
    def conditional(self) -> Solved:
        return self.projection.state.split(self._whitened)

    def standardised_effects(self, k: int, column: int) -> Array:
        roots = self.projection.effect_roots[k][column]
        has_data = roots > 1e-3 * roots.max()
        effects = self.projection.effect_factors[k][column] @ self.conditional.effects[k]
        return effects[:, has_data] / roots[has_data]

    @cached_property
    def fitted(self) -> Array:
        """Each from the other values, since a skewed error would draw its own fit along."""
        left_out = self.conditional.residuals / self.projection.conditional_room
        return self._y - self.projection.state.whitening.undo(left_out)

    @cached_property
    def distances(self) -> Array:
        return np.sum(self.projection.state.pair(self.conditional, self.conditional), axis=0)


# A number for each data set, which is large if an assumption fails.
Statistic = Callable[[Residuals], Array]


def _observed(estimate: Estimate, rng: np.random.Generator) -> Array:
    """Censored values are drawn from the fit. Wild rows that it discounts are pulled in."""
    problem = estimate.problem
    beyond = 0 if problem.censored is None else estimate.draw(rng).beyond_limits
    if problem.tails.is_joint or problem.tails.is_normal:
        return problem.y + beyond
    whitening = problem.whitening(estimate.point.errors)
    errors = whitening.apply(estimate.residuals + beyond)
    limit = _WILD * max(float(np.median(np.abs(errors))), 0.5)
    return problem.y + beyond + whitening.undo(np.clip(errors, -limit, limit) - errors)


def scores(
    estimate: Estimate, projection: Projection, statistics: Mapping[Key, Statistic]
) -> dict[Key, tuple[float, float]]:
    """Each statistic in standard deviations from its simulated mean, and its one-sided p-value.

    The p-value is for the side that it lies on. It is never less than the share of the simulated
    statistics that lie further out.
    """
    problem, point, rng = estimate.problem, estimate.point, np.random.default_rng(0)
    mean, y = point.beta @ problem.X, _observed(estimate, rng)
    problem, whitening = problem.but(fitted_covariates=None), problem.whitening(point.errors)

    def of(responses: Array) -> Array:
        residuals = Residuals(projection, responses, mean)
        return np.array([statistic(residuals) for statistic in statistics.values()])

    count = int(np.clip(_SIMULATED_VALUES // problem.n_values, 40, 400))
    batches = np.array_split(np.arange(count), min(1 + count * len(y) // _BATCH, count))
    simulated = np.hstack(
        [of(np.array([simulate(problem, point, whitening, rng) for _ in some])) for some in batches]
    )
    centre = simulated.mean(axis=1, keepdims=True)
    spread = simulated.std(axis=1, ddof=1, keepdims=True) * np.sqrt(1 + 1 / count) + 1e-9
    z = (of(y[None]) - centre) / spread
    further = (np.sign(z) * (simulated - centre) / spread > np.abs(z)).mean(axis=1)
    pvalues = np.maximum(special.stdtr(count - 1, -np.abs(z[:, 0])), further)
    return dict(zip(statistics, zip(z[:, 0].tolist(), pvalues.tolist(), strict=True), strict=True))
