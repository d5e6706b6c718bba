"""`diagnostics`: who stands out among the subjects, the rows, or the levels of any factor.

A level's distance is the sum of its squared whitened residuals and of the squared standardised
effects that belong to it alone. In the normal model each part is a weighted sum of chi-squares,
and is matched in two moments as a subject's is. With a t on each row, each residual and effect is
first replaced by the normal variable that has the same tail area.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tlmm.diagnostics.factor_levels import Levels, named_levels, subject_levels
from tlmm.errors import check_alpha
from tlmm.fitting.estimate import Estimate
from tlmm.inference.fit import Fit
from tlmm.inference.multiplicity import holm
from tlmm.likelihood.closed_form.general_kernel import Conditional
from tlmm.likelihood.protocol import Distances, Posterior
from tlmm.likelihood.whitened import make_solver, row_variances
from tlmm.likelihood.working_model import WorkingModel
from tlmm.linalg.arrays import Array, is_constant_within
from tlmm.numerics.differences import derivative

_STEP = 1e-4  # in the log of Psi
Judged = tuple[Distances, Array]  # with the weights, and their lower and upper limits
_PARTS = np.array(["", "errors", "effects", "both"])


class _Division(NamedTuple):
    """The level of each value and, for each term that lies within the levels, of its effects."""

    codes: Array
    owners: dict[int, Array]

    @property
    def sizes(self) -> Array:
        return np.bincount(self.codes)

    def of_values(self, values: Array) -> Array:
        return np.bincount(self.codes, values)

    def parts(self, of_values: Array, of_effects: list[Array]) -> Array:
        """Each level's sum over its values, and over its effects."""
        sums = np.array([self.of_values(of_values), 0 * self.sizes])
        for k, owner in self.owners.items():
            sums[1] += np.bincount(owner, of_effects[k].sum(axis=0), sums.shape[1])
        return sums


def _means(state: Conditional, division: _Division, stretch: float) -> Array:
    """Of both parts of each level's distance in the normal model, with Psi times `stretch`."""
    terms = [term.with_values(term.Z * np.sqrt(stretch)) for term in state.terms]
    solver = make_solver(state.problem, terms)
    of_residuals = 1 - row_variances(solver, terms, state.problem.n_values)
    of_effects = [1 - np.einsum("jjl->jl", block) for block in solver.effect_variances()]
    return division.parts(of_residuals, of_effects)


def _pvalues(
    state: Conditional, division: _Division, parts: Array, tail: Callable[[Array, Array], Array]
) -> tuple[Array, Array]:
    """For the whole distance, and for its parts. `tail` takes a distance and its dimension.

    Half a part's variance is its mean, less the size of that mean's slope in log Psi.
    """
    means = _means(state, division, 1)
    slopes = derivative(lambda log: _means(state, division, np.exp(log)), _STEP)
    sizes = division.sizes
    whole = tail(parts.sum(axis=0) * sizes / np.maximum(means.sum(axis=0), 1e-12), sizes)
    half_variances = np.maximum(means - np.abs(slopes), 1e-16)
    dimensions = np.clip(means**2 / half_variances, 1, sizes)
    scaled = parts * dimensions / np.maximum(means, 1e-12)
    of_parts = [tail(*pair) for pair in zip(scaled, dimensions, strict=True)]
    return whole, np.where(means > 1e-8, of_parts, np.nan)


def _as_normal(pvalues: Array) -> Array:
    """The squared normals with these tail areas."""
    return special.chdtri(1, np.maximum(pvalues, 1e-300))


def _pooled(weights: Array, division: _Division) -> Array:
    """The harmonic mean of independent weights, with limits by the delta method on its log."""
    total = division.of_values(1 / weights[0])
    shares = 1 / weights[0] / total[division.codes]
    below, above = (
        np.sqrt(division.of_values((shares * np.log(limit / weights[0])) ** 2))
        for limit in weights[1:]
    )
    return np.bincount(division.codes) / total * np.exp([0 * below, -below, above])


def _squared_effects(posterior: Posterior) -> list[Array]:
    pairs = zip(posterior.factors, posterior.effects, strict=True)
    return [(np.linalg.pinv(factor, 1e-6) @ effects) ** 2 for factor, effects in pairs]


def _with_subject_weights(estimate: Estimate, division: _Division, alpha: float) -> Judged:
    weights, estimate = estimate.posterior.weights(alpha), estimate.symmetric
    problem, posterior, point = estimate.problem, estimate.posterior, estimate.point
    tails = problem.tails
    state = WorkingModel(problem).state(point)
    squares = state.whitening.apply(estimate.residuals + posterior.beyond_limits()) ** 2
    parts = division.parts(squares, _squared_effects(posterior))
    group = np.empty(len(division.sizes), int)
    group[division.codes] = problem.subjects.broadcast(tails.codes(problem.n_subjects))
    tail = partial(tails.distance_tail, shape=point.shape, group=group)
    distances = Distances(False, division.sizes, parts, *_pvalues(state, division, parts, tail))
    if problem.nested:
        weights = problem.subjects.broadcast(weights)
    return distances, np.array(
        [division.sizes / division.of_values(1 / weight) for weight in weights]
    )


def _with_row_weights(estimate: Estimate, division: _Division, alpha: float) -> Judged:
    posterior, tails = estimate.posterior, estimate.problem.tails
    of_rows, shape = posterior.distances(), estimate.point.shape
    squares, effects = of_rows.parts[0], _squared_effects(posterior)
    as_normal = division.parts(
        _as_normal(of_rows.pvalue),
        [_as_normal(tails.effect_pvalues(np.sqrt(square), shape)) for square in effects],
    )
    state = WorkingModel(estimate.problem).state(estimate.point)
    pvalues = _pvalues(
        state, division, as_normal, partial(tails.distance_tail, shape=shape, group=None)
    )
    distances = Distances(False, division.sizes, division.parts(squares, effects), *pvalues)
    return distances, _pooled(posterior.weights(alpha), division)


def _judged(estimate: Estimate, division: _Division, alpha: float) -> Judged:
    is_joint = estimate.problem.tails.is_joint
    return (_with_subject_weights if is_joint else _with_row_weights)(estimate, division, alpha)


def of_values(estimate: Estimate, alpha: float) -> Judged:
    """Each value's studentised residual, and the weight that it has or shares."""
    distances = estimate.posterior.distances()
    if not distances.of_subjects:
        return distances, estimate.posterior.weights(alpha)
    return _judged(estimate, _Division(np.arange(estimate.problem.n_values), {}), alpha)


def of_levels(estimate: Estimate, codes: Array, alpha: float) -> Judged:
    """`codes` holds each value's level, whose weight is the harmonic mean of its values'."""
    owners = {}
    for k, term in enumerate(estimate.problem.terms):
        if term.grouping is not None and is_constant_within(codes, term.grouping.codes):
            owners[k] = np.empty(term.n_levels, int)
            owners[k][term.grouping.codes] = codes
    return _judged(estimate, _Division(codes, owners), alpha)


def leverages(estimate: Estimate) -> Array:
    """The diagonal of the hat matrix of the fixed and the random effects, as lme4's hatvalues.

    It is that of the normal model at the fitted scales, so no weight hides a far-out row.
    """
    problem = estimate.problem
    state = WorkingModel(problem).state(estimate.point)
    root = np.linalg.cholesky(state.fixed_information(np.ones(problem.n_subjects)))
    of_fixed = (np.linalg.solve(root, state.fixed.residuals) ** 2).sum(axis=0)
    return of_fixed + row_variances(state.solver, state.terms, problem.n_values)


def _columns(distances: Distances, weights: Array, alpha: float) -> dict[str, Array]:
    """The distance splits as in Pinheiro, Liu and Wu (2001), equation (4.3)."""
    in_errors, in_effects = distances.parts
    error_pvalue, effect_pvalue = distances.part_pvalues
    adjusted = holm(distances.pvalue)
    return {
        "n": distances.size,
        "distance": in_errors + in_effects,
        "distance_random": in_effects,
        "distance_error": in_errors,
        "tau": weights[0],
        "tau_lower": weights[1],
        "tau_upper": weights[2],
        "pvalue": distances.pvalue,
        "outlier": adjusted < alpha,
        "pvalue_adjusted": adjusted,
        "pvalue_random": effect_pvalue,
        "pvalue_error": error_pvalue,
        "stands_out": _PARTS[(error_pvalue < alpha) + 2 * (effect_pvalue < alpha)],
    }


def by_level(fit: Fit, levels: Levels, alpha: float) -> pd.DataFrame:
    subjects = levels.as_subjects(fit.problem) if fit.distances.of_subjects else None
    if subjects is None:
        columns = _columns(*of_levels(fit.estimate, levels.codes, alpha), alpha)
    else:
        columns = _columns(fit.distances, fit.estimate.posterior.weights(alpha), alpha)
        columns = {name: column[subjects] for name, column in columns.items()}
    if fit.problem.censored is not None:
        columns["n_censored"] = np.bincount(levels.codes, fit.problem.censored != 0).astype(int)
    return pd.DataFrame(columns, levels.labels)


def by_subject(fit: Fit, alpha: float) -> pd.DataFrame:
    return by_level(fit, subject_levels(fit.design), alpha)


def by_value(fit: Fit, alpha: float, with_leverage: bool = False) -> pd.DataFrame:
    design, censoring = fit.design, fit.problem.censored
    columns = _columns(*of_values(fit.estimate, alpha), alpha)
    if censoring is not None:
        columns["censored"] = np.select([censoring > 0, censoring < 0], ["below", "above"], "")
    if with_leverage:
        columns["leverage"] = leverages(fit.estimate)
    table = pd.DataFrame(columns, design.rows.index[design.value_rows])
    factors = [term.factor for term in design.terms] + [design.hierarchy.subject]
    for name in dict.fromkeys(name for factor in factors if factor for name in factor.columns):
        labels = design.rows.columns[name].plain().to_numpy()[design.value_rows]
        table[f"{name} (group)" if name in columns else name] = labels
    if len(design.responses) > 1:
        responses = pd.Index(design.responses, name="response")
        table = table.set_index(responses[design.response], append=True)
    return table.iloc[np.argsort(design.value_rows, kind="stable")]


def diagnostics(fit: Fit, alpha: float, level: Hashable | Sequence[str] | None) -> pd.DataFrame:
    check_alpha(alpha)
    if level is None and fit.distances.of_subjects:
        table = by_subject(fit, alpha)
        if fit.problem.n_subjects == fit.problem.n_values:  # each row is a subject
            table["leverage"] = leverages(fit.estimate)
        return table
    if level is None or (isinstance(level, str) and level == "row"):
        return by_value(fit, alpha, with_leverage=True)
    return by_level(fit, named_levels(fit.design, level, "level"), alpha)


def of_response(fit: Fit, levels: Levels, response: str, alpha: float) -> pd.DataFrame:
    """Each level's values of one response, given the responses that the formula names before it."""
    design = fit.design
    cells, codes = np.unique(
        levels.codes * len(design.responses) + design.response, return_inverse=True
    )
    level, own = np.divmod(cells, len(design.responses))
    table = by_level(fit, Levels(levels.description, codes, levels.labels[level]), alpha)
    return table[own == design.responses.index(response)]
