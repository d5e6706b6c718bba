"""Van Dyk's (2000) ECME algorithms for the normal model, for ML, REML and posterior modes.

Each updates D = Psi / sigma^2 from Q, and then beta and sigma^2 from the actual objective. Under REML or
a prior the fixed effects are missing data too.
"""

from dataclasses import dataclass

import numpy as np

from tlmm.algorithms.algorithm import Stepper
from tlmm.algorithms.papers import steps
from tlmm.algorithms.papers.em import rescaled
from tlmm.errors import ModelError, check_choice
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point, Scale
from tlmm.likelihood.priors import CholeskyNormal, InverseWishart
from tlmm.linalg.arrays import Array, invert_positive, symmetric_root


@dataclass(frozen=True)
class VanDyk(Stepper):
    """ECME0, ECME1 and ECME2, and the parameter-expanded forms of the last two.

    Parameters
    ----------
    scheme : {0, 1, 2}
        The missing data: the effects b, or L^-1 b for a triangular L, or for a full one.
    expand : bool
        Whether L is a working parameter.
    """

    scheme: int = 2
    expand: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("scheme", self.scheme, (0, 1, 2))
        if self.expand and not self.scheme:
            raise ModelError("ECME0 has no working parameter to expand. Use scheme=1 or scheme=2.")

    @property
    def name(self) -> str:
        return f"{'px-' if self.expand else ''}ecme{self.scheme}"

    def covers(self, objective: Objective) -> bool:
        problem, random = objective.problem, objective.prior.random if objective.prior else None
        conjugate = (
            () if self.expand else {0: InverseWishart, 1: CholeskyNormal, 2: ()}[self.scheme]
        )
        return (
            steps.has_simple_subjects(problem)
            and problem.tails.is_normal
            and len(problem.terms) == problem.errors.size == 1
            and (random is None or isinstance(random, conjugate))  # type: ignore[arg-type]
        )

    def step(self, objective: Objective, point: Point) -> Point:
        problem, prior, ones = (
            objective.problem,
            objective.prior,
            np.ones(objective.problem.n_subjects),
        )
        if objective.reml:  # the E-step centres on the mean of beta, which a start need not be
            beta = steps.weighted_least_squares(objective, point, ones)
            point = (
                point if np.abs(beta - point.beta).max(initial=0) < 1e-12 else point.but(beta=beta)
            )
        found = steps.expect(objective, point)
        (term,), (factor,), moments, doubt = problem.terms, found.state.factors, found.moments, None
        if objective.reml:
            pulls = found.state.fixed.effects[0]
            doubt = np.einsum(
                "ab,bjm->ajm", invert_positive(objective.fixed_information(point)), pulls
            )
            moments = moments + np.einsum("ajm,akm->jkm", doubt, pulls)

        if self.scheme:
            factor = self._regress(objective, found, moments, doubt)
        if self.expand or not self.scheme:
            factor = factor @ steps.block_root(term, moments)
        if prior and isinstance(prior.random, InverseWishart):
            guess = np.linalg.solve(problem.units.random[0], symmetric_root(prior.scale))
            count = problem.n_subjects
            factor = np.hstack([factor * np.sqrt(count), guess]) / np.sqrt(
                count + prior.df + term.width + 1
            )
        point = point.but(scales=(Scale.of(factor, term.blocks),))

        point = point.but(beta=steps.weighted_least_squares(objective, point, ones))
        squares = objective.distances(point).sum() + (prior.quadratic(point) if prior else 0)
        divisor = (
            problem.n_values - objective.reml * len(point.beta) + (prior.power if prior else 0)
        )
        return rescaled(problem, point, squares / divisor)

    def _regress(
        self, objective: Objective, found: steps.Expectation, moments: Array, doubt: Array | None
    ) -> Array:
        """The new factor F, from the regression of the residuals on Z F u."""
        problem, prior, state = objective.problem, objective.prior, found.state
        term, (entries,), (transform,) = (
            found.whitened_term(),
            problem.layout.terms,
            problem.units.random,
        )
        directions = steps.block_directions(term)
        if self.scheme == 1:  # triangular in the user's units, with u turned to match
            turn = np.zeros_like(transform)
            for block in term.blocks:
                index = np.ix_(block, block)
                vectors, upper = np.linalg.qr((transform @ state.factors[0])[index].T)
                turn[index] = (vectors * np.where(np.diag(upper) < 0, -1, 1)).T
            directions = (
                np.linalg.inv(transform).T[entries.rows, :, None] * turn[entries.columns, None, :]
            )
        cross = (
            term.collect(state.whitening.apply(problem.y - state.point.beta @ problem.X))
            @ found.u.T
        )
        if doubt is not None:
            cross += np.einsum("ajm,akm->jk", term.collect(state.whitening.apply(problem.X)), doubt)
        gram = steps.factor_equations(term, directions, moments)
        pull = directions.reshape(len(directions), -1) @ cross.ravel()
        if prior and isinstance(prior.random, CholeskyNormal):
            sigma2 = prior.sigma2(state.point)
            precision = invert_positive(prior.scale) / sigma2**2
            gram, pull = gram + precision, pull + precision @ prior.mean * np.sqrt(sigma2)
        return np.tensordot(np.linalg.solve(gram, pull), directions, 1)
