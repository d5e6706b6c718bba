"""The model with a t on every row, given draws of its random effects.

The whitened errors e and the standardised effects u are independent t variables, and b = G L u with
L lower triangular. For t effects G makes L triangular in the user's own columns, since the model
then depends on which root of Psi is taken. Draws have the chains on their first axis, and kappa is
1/nu.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from tlmm.families.law import Slopes
from tlmm.families.row_tails import RowTails
from tlmm.families.rows.student_rows import StudentRows, student_rows
from tlmm.families.student import STUDENT
from tlmm.likelihood.point import Point, Scale
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.whitened import WhitenedModel, make_solver, split
from tlmm.linalg.arrays import Array, lower_root
from tlmm.linalg.terms import Term

ONE = np.ones(1, int)


def shape_slopes(values: Array, density: StudentRows) -> Slopes:
    return STUDENT.slopes(values**2, ONE, density.inverse_nu)


class LatentModel:
    """The parameters travel as one vector in the order of the layout, with L in place of Psi."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.tails, RowTails)
        self.problem = problem
        self.layout = problem.layout
        self.kappa_bounds = problem.tails.bounds[:, problem.tails.free]
        estimated = set(compress(problem.tails.labels, problem.tails.free))
        self.estimates_nu = "nu" in estimated
        self.estimates_nu_random = "nu_random" in estimated
        bases = [
            np.linalg.inv(units) if problem.tails.has_t_effects else np.eye(len(units))
            for units in problem.units.random
        ]
        self.bases = [basis / np.linalg.norm(basis, axis=0) for basis in bases]
        self.terms = [
            term.times(basis) for term, basis in zip(problem.terms, self.bases, strict=True)
        ]

    def pack(self, point: Point) -> Array:
        lowers = [
            lower_root(np.linalg.solve(basis, scale.factor))[entries.rows, entries.columns]
            for basis, scale, entries in zip(
                self.bases, point.scales, self.layout.terms, strict=True
            )
        ]
        return np.concatenate(
            [point.beta, *lowers, point.errors, point.shape[self.problem.tails.free]]
        )

    def lowers(self, vector: Array) -> list[Array]:
        return [np.tril(entries.matrix(vector[entries.part])) for entries in self.layout.terms]

    def shape(self, vector: Array) -> Array:
        shape = self.problem.tails.values.copy()
        shape[self.problem.tails.free] = vector[self.layout.shapes]
        return shape

    def unpack(self, vector: Array) -> Point:
        scales = tuple(
            Scale.of(basis @ lower, term.blocks)
            for basis, lower, term in zip(self.bases, self.lowers(vector), self.terms, strict=True)
        )
        return Point(
            vector[self.layout.fixed], scales, vector[self.layout.errors], self.shape(vector)
        )


class Centring(NamedTuple):
    """How the effects would follow a change in the parameters, were the model normal.

    Moving the draws with the parameters in this way leaves little information missing in them.
    """

    fixed: list[Array]  # u falls by this for each unit of beta: (fixed effects, columns, levels)
    random: list[Array]  # and by this times dL u: (columns, columns, levels)


class Latent(WhitenedModel):
    """The model at one vector of parameters. `unscaled` is the whitened design of L u."""

    def __init__(self, model: LatentModel, vector: Array) -> None:
        pairs = zip(model.bases, model.lowers(vector), strict=True)
        factors = [basis @ lower for basis, lower in pairs]
        layout = model.layout
        super().__init__(model.problem, vector[layout.fixed], vector[layout.errors], factors)
        self.model = model
        self.vector = vector
        self.density, self.effect_density = map(student_rows, model.shape(vector).tolist())
        self.unscaled = [term.map(self.whitening.apply) for term in model.terms]

    def chain_residuals(self, effects: Sequence[Array], chains: int) -> Array:
        return self.residuals(effects) if effects else np.tile(self.marginal, (chains, 1))

    def weighted_terms(self, root: Array | float) -> list[Term]:
        return [term.with_values(term.Z * root) for term in self.terms]

    def centring(self) -> Centring:
        root = np.sqrt(self.density.efficiency / self.effect_density.efficiency)
        terms = self.weighted_terms(root)
        solver = make_solver(self.problem, terms)
        random = []
        for term, covariance in zip(self.unscaled, solver.covariances(terms), strict=True):
            products = covariance[:, None] * term.Z * root
            random.append(
                products.sum(axis=-1) if term.grouping is None else term.grouping.sum(products)
            )
        return Centring(split(solver, terms, self.X * root).effects, random)

    def log_joint(self, effects: Sequence[Array], residuals: Array) -> Array:
        """log p(y, u) for each chain and subject, but for the constant of the whitening."""
        problem = self.problem
        total = problem.subjects.sum(self.density.log_density(residuals))
        for owner, u in zip(problem.owners, effects, strict=True):
            total += owner.sum(self.effect_density.log_density(u).sum(axis=1))
        return total

    @property
    def log_constant(self) -> float:
        return float(self.whitening.log_diagonal.sum()) + self.problem.log_jacobian

    def scores(self, effects: Sequence[Array], residuals: Array, centring: Centring) -> Array:
        """Each chain's complete-data score, as the draws follow the parameters.

        By Fisher's identity its mean is the score of the likelihood.
        """
        layout = self.model.layout
        row_scores = residuals * self.density.weights(residuals)
        scores = np.zeros((len(residuals), layout.size))
        scores[:, layout.fixed] = row_scores @ self.X.T
        lowers = self.model.lowers(self.vector)
        for k, (u, entries) in enumerate(zip(effects, layout.terms, strict=True)):
            collected = self.unscaled[k].collect(row_scores)
            follow = centring.random[k]
            in_effects = lowers[k].T @ collected - u * self.effect_density.weights(u)
            scores[:, layout.fixed] -= np.einsum("ajl,cjl->ca", centring.fixed[k], in_effects)
            net = collected - np.einsum("ijl,cil->cjl", follow, in_effects)
            in_lower = net @ u.transpose(0, 2, 1) - follow.sum(axis=-1).T
            scores[:, entries.part] = in_lower[:, entries.rows, entries.columns]
        raw = self.whitening.undo(residuals)
        for a, diagonal in enumerate(self.whitening.diagonal_slopes):
            through_rows = np.einsum("cn,cn->c", row_scores, self.whitening.slope(a, raw))
            scores[:, layout.errors.start + a] = diagonal.sum() - through_rows
        if self.model.estimates_nu:
            in_kappa = shape_slopes(residuals, self.density).shape
            scores[:, layout.shapes.start] = in_kappa.sum(axis=1)
        if self.model.estimates_nu_random:
            scores[:, -1] = sum(
                shape_slopes(u, self.effect_density).shape.sum(axis=(1, 2)) for u in effects
            )
        return scores

    def following(self, effects: Sequence[Array], change: Array, centring: Centring) -> list[Array]:
        """The draws, after the parameters have moved by a small `change`."""
        moved = []
        for u, fixed, follow, lower in zip(
            effects, *centring, self.model.lowers(change), strict=True
        ):
            shift = np.tensordot(change[self.model.layout.fixed], fixed, 1)
            moved.append(u - shift - np.einsum("ijl,cjl->cil", follow, lower @ u))
        return moved
