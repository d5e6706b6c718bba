"""The normal law q of the effects that maximises the bound E_q log p(y, u) + entropy(q).

At the maximum, q is the posterior of a normal model in which each row's influence function is a
straight line, its *site*: psi(e) = W e + h. W is E_q of minus the second derivative of the row's
log-density, and is negative for an outlier (Opper and Archambeau, 2009). Replacing the sites by
those that q implies is a natural-gradient step (Khan and Lin, 2017). Effects that are t have sites
too.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tlmm.families.rows.row_terms import Curvatures, RowFunctions, RowTerms
from tlmm.likelihood.integrated.row_model import RowModel
from tlmm.likelihood.normal_effects import NormalEffects
from tlmm.likelihood.whitened import make_solver
from tlmm.linalg.arrays import Array
from tlmm.linalg.threads import in_threads
from tlmm.numerics.quadrature import hermite, hermite_powers

_LEAST_VARIANCE = 1e-10  # keeps W's difference quotient clear of rounding
_BATCH = 120_000  # rows times nodes at a time: they stay in the cache, and keep a thread busy
_LOG_TWO_PI_E = float(np.log(2 * np.pi) + 1)


class Part(NamedTuple):
    """Some of the variables that have sites: the rows, or the effects of one term."""

    positions: slice
    density: RowTerms


def _log_and_influence(density: RowTerms, values: Array) -> list[Array]:
    return [density.log_density(values), density.influence(values)]


def shape_scores(density: RowTerms, values: Array) -> Array:
    return density.shape_scores(values, density.log_density(values))


def _second_derivatives(density: RowTerms, values: Array) -> list[Array]:
    """The `Curvatures` one by one, and then the scores that they needed."""
    scores = shape_scores(density, values)
    in_value, mixed, in_shape = density.curvatures(values, scores)
    return [in_value, *mixed, *in_shape.reshape(-1, *values.shape), *scores]


class Approximation:
    """The q of some sites, the bound that it gives, and the sites that it implies.

    The variables with sites are the rows' errors and then any t effects, term by term.

    Attributes
    ----------
    sites : array
        W and h for each variable.
    means : list of array
        Of each term's u.
    centre, variance, spread : array
        Of each variable under q.
    bounds : array
        Each subject's share of the bound, but for the Jacobian. It is NaN if q is improper there.
    """

    def __init__(self, model: RowModel, sites: Array, n_nodes: int) -> None:
        self.model = model
        self.sites = sites
        self.n_nodes = n_nodes
        self.parts = parts_of(model)
        problem, count = model.problem, model.problem.n_values
        self.weights = sites[0, :count]
        self.priors = self.by_term(sites[0]) if model.has_t_effects else None
        self.solver = make_solver(problem, model.terms, self.weights, self.priors)
        self.means = self._solve_means()
        self.row_covariances = self.solver.covariances(model.terms)
        self.centre, self.variance = self._marginals()

        self.spread = np.sqrt(np.maximum(self.variance, _LEAST_VARIANCE))
        means = self._sums(_log_and_influence, hermite_powers(n_nodes)[:, :2], self.parts)
        self.influence = means[1, 0]
        # By Stein's identity this is E[psi'], in the form that is exact for the sum over nodes.
        self.curvature = means[1, 1] / self.spread
        self.bounds = self.by_subject(means[0, 0]) + self._entropies()

    def by_term(self, values: Array) -> list[Array]:
        """The t effects' entries of `values`."""
        pairs = zip(self.parts[1:], self.model.terms, strict=True)
        return [
            values[..., part.positions].reshape(*values.shape[:-1], term.width, -1)
            for part, term in pairs
        ]

    def _solve_means(self) -> list[Array]:
        """(D + C'WC) m = C'(W a + h) - h_u."""
        model, offsets = self.model, self.sites[1]
        at_zero = self.weights * model.marginal + offsets[: model.problem.n_values]
        if not model.has_t_effects:
            return [mean[0] for mean in self.solver.solve(at_zero[None])]
        pairs = zip(model.terms, self.by_term(offsets), strict=True)
        right = [(term.collect(at_zero) - of_term)[None] for term, of_term in pairs]
        return [mean[0] for mean in self.solver.solve_effects(right)]

    def _marginals(self) -> tuple[Array, Array]:
        model, count = self.model, self.model.problem.n_values
        centre, variance = model.residuals(self.means), np.zeros(count)
        for term, covariance in zip(model.terms, self.row_covariances, strict=True):
            variance += np.einsum("kn,kn->n", term.flat(), covariance.reshape(-1, count))
        if not model.has_t_effects:
            return centre, variance
        diagonals = [np.einsum("jjl->jl", block) for block in self.solver.effect_variances()]
        centre = np.concatenate([centre, *self.means], None)
        return centre, np.concatenate([variance, *diagonals], None)

    def _sums(
        self,
        functions: RowFunctions,
        masses: Array,
        parts: Sequence[Part],
        columns: Sequence[Array] = (),
    ) -> Array:
        """Over the nodes, with each column of `masses`: (functions, columns, variables)."""
        nodes, step = hermite(self.n_nodes)[0], _BATCH // self.n_nodes
        basis = np.array([np.ones(len(nodes)), nodes])
        batches = [
            Part(slice(first, min(first + step, positions.stop)), density)
            for positions, density in parts
            for first in range(positions.start, positions.stop, step)
        ]

        def sums(batch: Part) -> Array:
            rows = batch.positions
            values = np.array([self.centre[rows], self.spread[rows]]).T @ basis
            further = (column[rows, None] for column in columns)
            found = functions(batch.density.take(rows), values, *further)
            return np.array([masses.T @ function.T for function in found])

        return np.concatenate(in_threads(sums, batches), axis=-1)

    def expect(
        self, functions: RowFunctions, of_effects: bool = False, columns: Sequence[Array] = ()
    ) -> Array:
        """The mean under q of some functions of each row, or of each t effect: (..., variables)."""
        parts = self.parts[1:] if of_effects else self.parts[:1]
        return self._sums(functions, hermite_powers(self.n_nodes)[:, :1], parts, columns)[:, 0]

    @cached_property
    def shape_scores(self) -> Array:
        """The mean of each row's."""
        return self.expect(shape_scores)

    def curvatures(self, of_effects: bool = False) -> Curvatures:
        """Their means times 1, z and z^2, where z is the variable standardised under q.

        Each has the axes (..., powers of z, variables).
        """
        parts = self.parts[1:] if of_effects else self.parts[:1]
        k = 1 if of_effects else len(self.model.problem.tails.law.parameters)
        means = self._sums(_second_derivatives, hermite_powers(self.n_nodes), parts)
        if not of_effects:
            self.shape_scores = means[-k:, 0]
        return Curvatures(means[0], means[1 : 1 + k], means[1 + k : -k].reshape(k, k, 3, -1))

    def by_subject(self, values: Array) -> Array:
        """The sum over each subject's variables."""
        problem = self.model.problem
        total = problem.subjects.sum(values[..., : problem.n_values])
        if self.model.has_t_effects:
            for owner, of_term in zip(problem.owners, self.by_term(values), strict=True):
                total = total + owner.sum(of_term.sum(axis=-2))
        return total

    def to_variables(self, values: Array) -> Array:
        """From an entry for each subject to one for each variable."""
        problem = self.model.problem
        vectors = [problem.subjects.broadcast(values)]
        if self.model.has_t_effects:
            for owner, term in zip(problem.owners, problem.terms, strict=True):
                vectors.append(np.tile(owner.broadcast(values), term.width))
        return np.concatenate(vectors, axis=-1)

    def _entropies(self) -> Array:
        """Each subject's entropy of q, with E_q log p(u) added where the effects are normal.

        That needs the trace of q's covariance, which is the number of effects less sum(W v).
        """
        problem = self.model.problem
        total = np.zeros(problem.n_subjects)
        for owner, mean, logdet in zip(
            problem.owners, self.means, self.solver.logdets, strict=True
        ):
            of_entropy = (
                len(mean) * _LOG_TWO_PI_E if self.model.has_t_effects else -(mean**2).sum(axis=0)
            )
            total += owner.sum(of_entropy - logdet) / 2
        if not self.model.has_t_effects:
            total += problem.subjects.sum(self.weights * self.variance) / 2
        return total

    @cached_property
    def step(self) -> Array:
        """From the sites to those that q implies."""
        implied = np.array([self.curvature, self.influence - self.curvature * self.centre])
        return implied - self.sites

    @cached_property
    def mismatch(self) -> Array:
        """`step` in units of q's own spread. Half its sum of squares is about its gain."""
        in_weight, in_offset = self.step
        in_influence = in_weight * self.centre + in_offset
        variance = np.maximum(self.variance, 0)
        return np.array([in_weight * variance / np.sqrt(2), in_influence * np.sqrt(variance)])

    @cached_property
    def effects(self) -> NormalEffects:
        return NormalEffects(self.model, self.solver, self.weights, self.priors)


def parts_of(model: RowModel) -> list[Part]:
    parts = [Part(slice(0, model.problem.n_values), model.rows)]
    for term in model.terms if model.has_t_effects else []:
        first = parts[-1].positions.stop
        parts.append(Part(slice(first, first + term.width * term.n_levels), model.effect_density))
    return parts
