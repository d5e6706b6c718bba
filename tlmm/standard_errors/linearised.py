"""A fit as weighted least squares: the working model, with the weights that the fit gave.

Henderson's equations take the random effects for further observations. The estimate of the fixed
effects is then a sum over the whitened errors and the standardised effects, here its *sources*.
The fixed effects are put in coordinates in which that model's information is the identity.

Arrays of sources are (fixed effects, sources), with the errors first and then each term's effects.
"""

from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from tlmm.likelihood.normal_effects import NormalEffects
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.protocol import Likelihood, Posterior
from tlmm.likelihood.whitened import make_solver, row_variances
from tlmm.likelihood.working_model import WorkingModel
from tlmm.linalg.arrays import Array, is_constant_within
from tlmm.linalg.terms import Grouping
from tlmm.linalg.threads import in_threads

_BATCH = 200_000  # entries of the clusters' matrices at a time, which stay in the cache
_ROUNDING = 1e-8  # of standardised columns
_DISCOUNTED = 0.3  # a weight
RIVAL = 0.3  # an outlier's information at full weight, over that of the rest


class Clustered(NamedTuple):
    """The sources that lie within clusters. Those of a factor that spans clusters are left out.

    Attributes
    ----------
    clusters
        Each source's cluster.
    design
        How far each source moves the estimate.
    kept
        What fitting leaves of a cluster's part of `design`, within that cluster. A cluster's
        score has the variance `design` times `kept` where the model holds, and not `design`
        squared.
    scores
        Each cluster's score: (fixed effects, clusters).
    pooled
        The part of `design` squared that compares levels whose errors differ in scale. The model
        gives those levels' effects one variance all the same.
    """

    clusters: Grouping
    design: Array
    kept: Array
    scores: Array
    pooled: Array


def _through_own_information(design: Array, clusters: Grouping) -> Array:
    """D D' D for each cluster's columns D, taking clusters of one size together."""
    sizes = np.bincount(clusters.codes)
    if sizes.max() == 1:
        return design * (design**2).sum(axis=0)
    order, starts = np.argsort(clusters.codes, kind="stable"), sizes.cumsum() - sizes
    batches = []
    for size in np.unique(sizes):
        sources = order[starts[sizes == size, None] + np.arange(size)]
        batches += np.array_split(sources, 1 + sources.size * len(design) // _BATCH)
    result = design.T.copy()

    def of_batch(sources: Array) -> None:
        D = result.take(sources, axis=0)
        D_t = D.swapaxes(1, 2).copy()
        result[sources] = (D @ D_t) @ D if sources.shape[1] < len(design) else D @ (D_t @ D)

    in_threads(of_batch, batches)
    return result.T


def _differ_in_scale(problem: Problem, levels: Grouping) -> bool:
    """Whether some combination of the variance formula's columns is constant within the levels."""
    columns = problem.variance_design.astype(float)
    within = columns - levels.broadcast(levels.sum(columns) / np.bincount(levels.codes))
    return bool((np.linalg.svd(within, compute_uv=False) < _ROUNDING).any())


def _left_by(Z: Array, levels: Grouping, design: Array) -> Array:
    """The residuals of each level's own regression of `design` on the columns Z."""
    left = np.vstack([Z, design])
    for _ in Z:
        column, left = left[0], left[1:]
        slopes = levels.sum(left * column) / (levels.sum(column**2) + _ROUNDING**2)
        left -= column * levels.broadcast(slopes)
    return left


class Linearised:
    """The weighted model at one point.

    Attributes
    ----------
    root : array
        L, for which L L' is the weighted model's information. A score s becomes L^-1 s.
    whitening
        Of the working model's errors.
    """

    def __init__(self, likelihood: Likelihood, point: Point, posterior: Posterior) -> None:
        self._likelihood, self._point = likelihood, point
        self.problem = problem = likelihood.problem
        working = WorkingModel(problem)
        self._state = state = likelihood.conditional(point) or working.state(point)
        self.whitening = state.whitening
        weights = posterior.row_weights()
        self._solver = (
            state.solver if weights is None else make_solver(problem, state.terms, weights)
        )
        self._row_weights = np.ones(problem.n_values) if weights is None else weights
        self._is_by_row = weights is not None
        self._subject_weights = posterior.subject_weights()
        owners = [owner.codes for owner in problem.owners]
        self._subject_of_source = self._by_source(problem.subjects.codes, owners)

        effects = NormalEffects(state, self._solver, weights)
        parts = [effects.unexplained]
        parts += [shift.reshape(len(shift), np.prod(shift.shape[1:])) for shift in effects.shifts]
        of_subjects = self._subject_weights * working.efficiency(point)
        self._root_weights = np.sqrt(of_subjects)[self._subject_of_source]
        self._root_weights[: problem.n_values] *= np.sqrt(self._row_weights)
        design = np.hstack(parts)
        del effects, parts  # each is as large as the data
        design *= self._root_weights
        self.root = np.linalg.cholesky(design @ design.T)
        self._design = np.linalg.inv(self.root) @ design

    def _by_source(self, of_values: Array, of_levels: list[Array]) -> Array:
        pairs = zip(self.problem.terms, of_levels, strict=True)
        return np.concatenate([of_values, *(np.tile(one, term.width) for term, one in pairs)])

    @property
    def share_weighted(self) -> Array:
        """The part of the estimate's covariance, the identity, from sources that have weights."""
        weighted = self._design[:, : self.problem.n_values] if self._is_by_row else self._design
        return weighted @ weighted.T

    @property
    def _weights(self) -> Array:
        """The family's own: of the rows or of the subjects."""
        return self._row_weights if self._is_by_row else self._subject_weights

    @property
    def discounts(self) -> bool:
        """Whether the fit takes some row or subject for an outlier."""
        return bool((self._weights < _DISCOUNTED).any())

    @cached_property
    def _term_leverages(self) -> list[Array]:
        terms, count = self._state.terms, self.problem.n_values
        pairs = zip(terms, self._solver.covariances(terms), strict=True)
        return [
            np.einsum("kn,kn->n", term.flat(), covariance.reshape(-1, count)) * self._row_weights
            for term, covariance in pairs
        ]

    @cached_property
    def leverages(self) -> Array:
        """Of each value, in the fixed and the random effects together."""
        of_fixed = (self._design[:, : self.problem.n_values] ** 2).sum(axis=0)
        return of_fixed + sum(self._term_leverages)

    @cached_property
    def _residuals(self) -> Array:
        """Each source's, scaled so that `design` times them is the likelihood's own score."""
        of_errors = self.whitening.undo(self._likelihood.mean_scores(self._point), transpose=True)
        of_effects = [term.collect(of_errors).ravel() for term in self._state.terms]
        return np.concatenate([of_errors, *of_effects]) / self._root_weights

    def moves_to_outliers(self) -> tuple[Array, Array]:
        """The least change in the estimate that fits each discounted error or subject: (p, moves).

        With them come those outliers' weights. Those are left out that could not outweigh the
        rest, even at full weight.
        """
        problem, state, count = self.problem, self._state, self.problem.n_values
        weights = self._weights
        if not self.discounts:
            return self._design[:, :0], weights[:0]
        marginal = self.whitening.apply(problem.y - self._point.beta @ problem.X)
        effects = [u[0] for u in self._solver.solve((self._row_weights * marginal)[None])]
        errors = marginal - sum(
            term.expand(u) for term, u in zip(state.terms, effects, strict=True)
        )
        residuals = np.concatenate([errors, *effects], axis=None) * self._root_weights

        unit = np.arange(count) if self._is_by_row else self._subject_of_source
        sources = np.flatnonzero(weights[unit] < _DISCOUNTED)
        outliers, codes = np.unique(unit[sources], return_inverse=True)
        design, units = self._design[:, sources], Grouping(codes, len(outliers))
        scores = units.sum(design * residuals[sources])
        squares = (scores**2).sum(axis=0)
        information = units.sum((design * units.broadcast(scores)).sum(axis=0) ** 2)
        is_rival = information > RIVAL * squares * weights[outliers]
        moves = scores[:, is_rival] * (squares[is_rival] / information[is_rival])
        return moves, weights[outliers[is_rival]]

    def _outer_leverages(self, is_outer: list[bool]) -> Array:
        terms = self._state.terms
        if all(is_outer):
            return np.zeros(self.problem.n_values) + sum(self._term_leverages)
        if not any(is_outer):
            return np.zeros(self.problem.n_values)
        outer = [term.with_values(term.Z * one) for term, one in zip(terms, is_outer, strict=True)]
        return row_variances(self._solver, outer, self.problem.n_values) * self._row_weights

    def _pooled(self, is_inner: list[bool]) -> Array:
        """See `Clustered`. It takes the span of a term's design, whatever its variance came to."""
        problem, count = self.problem, self.problem.n_values
        pooled = np.zeros((len(self._design),) * 2)
        ends = count + np.cumsum([term.width * term.n_levels for term in problem.terms])
        of_errors = self._design[:, :count]
        for term, end in compress(zip(problem.terms, ends, strict=True), is_inner):
            assert term.grouping is not None
            if problem.errors.variance.size and _differ_in_scale(problem, term.grouping):
                Z = self.whitening.apply(term.Z) * self._root_weights[:count]
                left = _left_by(Z, term.grouping, of_errors)
                of_effects = self._design[:, end - term.width * term.n_levels : end]
                pooled += of_effects @ of_effects.T + of_errors @ of_errors.T - left @ left.T
                of_errors = left
        return pooled

    def clustered(self, by: Grouping | None) -> Clustered:
        """By the levels of a factor, or with None by single errors.

        The fit takes some of a cluster's residuals for the fixed effects, and some for the effects
        of factors that contain or cross the clusters. The second is exact for single errors and
        for outer intercepts, and otherwise comes from the rows' leverages.
        """
        count, terms = self.problem.n_values, self.problem.terms
        codes = np.arange(count) if by is None else by.codes
        of_levels, is_outer, of_crossed = [], [], np.zeros(count)
        for k, term in enumerate(terms):
            levels = None if by is None or term.grouping is None else term.grouping.codes
            of_levels.append(np.full(term.n_levels, -1))
            is_outer.append(by is None)
            if levels is not None and is_constant_within(codes, levels):
                of_levels[k][levels] = codes
            elif levels is not None and is_constant_within(levels, codes):
                is_outer[k] = True
            elif by is not None:
                of_crossed += self._term_leverages[k]

        cluster = self._by_source(codes, of_levels)
        is_used = slice(None) if cluster.min() >= 0 else cluster >= 0
        clusters = Grouping(cluster[is_used], int(codes.max()) + 1)
        design = self._design[:, is_used]
        kept = design - _through_own_information(design, clusters)
        of_errors, rows = design[:, :count], Grouping(codes, clusters.count)
        if any(is_outer):
            roots = np.sqrt(np.maximum(self._outer_leverages(is_outer), 0))
            kept[:, :count] -= roots * rows.broadcast(rows.sum(of_errors * roots))
        if of_crossed.any():
            kept[:, :count] -= of_errors * of_crossed
        scores = clusters.sum(design * self._residuals[is_used])
        is_inner = [bool(one.min() >= 0) for one in of_levels]
        return Clustered(clusters, design, kept, scores, self._pooled(is_inner))
