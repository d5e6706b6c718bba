"""Monte Carlo ECM for the model with a t on every row (Staudenmayer, Lake and Wand, 2008)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import ClassVar

import numpy as np

from tlmm.algorithms.algorithm import Run
from tlmm.algorithms.driver import Settings
from tlmm.algorithms.papers.staudenmayer import cm_steps
from tlmm.algorithms.papers.staudenmayer.exploration import Posterior, explore
from tlmm.algorithms.papers.staudenmayer.gibbs import joint_terms, sweep
from tlmm.algorithms.papers.staudenmayer.latent import Latent, LatentModel
from tlmm.errors import ModelError, check_count
from tlmm.families.row_tails import RowTails
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.user_scale import parameters
from tlmm.linalg.arrays import Array, invert_positive
from tlmm.numerics.differences import jacobian
from tlmm.numerics.parallel import tracked

_WORK = 30_000  # rows times chains in one sweep, which keeps its arrays in the processor's cache
_FIRST_CHECK = 100
_BURN_IN = 0.3  # the share of the iterates that is not averaged


@dataclass(frozen=True, eq=False, kw_only=True)
class MonteCarloRun(Run):
    """`covariance` and `error`, the Monte Carlo standard error, are of `user_scale.parameters`."""

    model: LatentModel
    seed: int | None
    posterior: Posterior
    cov_fixed: Array  # in standardised units
    covariance: Array
    error: Array

    @property
    def relative_error(self) -> float:
        """The largest Monte Carlo error as a share of its parameter's standard error."""
        se = np.sqrt(np.diag(self.covariance))
        return float((self.error[se > 0] / se[se > 0]).max(initial=0))


def _error_of_mean(series: Array) -> Array:
    """By Geyer's initial positive sequence of autocovariances, for each column."""
    length = len(series) // 2 * 2
    centred = series[-length:] - series[-length:].mean(axis=0)
    spectrum = np.abs(np.fft.rfft(centred, 2 * length, axis=0)) ** 2
    covariances = np.fft.irfft(spectrum, axis=0)[:length] / length
    pairs = covariances[::2] + covariances[1::2]
    total = 2 * (pairs * np.cumprod(pairs > 0, axis=0)).sum(axis=0) - covariances[0]
    return np.sqrt(np.maximum(total, covariances[0]) / length)


def _average(model: LatentModel, iterates: Array) -> Array:
    """The mean iterate. A variance or a 1/nu that only jitters about zero is zero."""
    layout = model.layout
    iterates = iterates.copy()
    for rows, columns, part, _ in layout.terms:
        for j in np.unique(columns):
            column = np.arange(part.start, part.stop)[columns == j]
            diagonal = iterates[:, column[rows[columns == j] == j]]
            iterates[:, column] *= np.sign(diagonal)  # a column of L and its negative are one model
            if np.abs(diagonal).mean() < 1.8 * np.abs(diagonal).std():
                iterates[:, column[0]] = 0
    mean = iterates.mean(axis=0)
    for bound in model.kappa_bounds:
        on_bound = np.abs(iterates[:, layout.shapes] - bound) < 1e-12
        mean[layout.shapes] = np.where(on_bound.mean(axis=0) > 0.3, bound, mean[layout.shapes])
    return mean


def _covariance(model: LatentModel, posterior: Posterior) -> tuple[Array, Array, Array]:
    """The covariance of beta, that of all parameters, and the Newton step that is left in those."""
    layout = model.layout
    vector = posterior.vector
    slopes = jacobian(lambda at: parameters(model.problem, model.unpack(at)), vector, 1e-6)
    slopes[layout.fixed, layout.fixed] = model.problem.units.fixed.T
    moving = np.ones(layout.size, bool)
    kappa = vector[layout.shapes]
    moving[layout.shapes] = (kappa > model.kappa_bounds[0]) & (kappa < model.kappa_bounds[1])
    moving[layout.random] = vector[layout.random] != 0
    # Monte Carlo noise can swamp what little is known about a scale. Beta then stands alone.
    for chosen in (moving, np.arange(layout.size) < layout.fixed.stop):
        try:
            with np.errstate(invalid="raise"):
                inverse = invert_positive(posterior.information[np.ix_(chosen, chosen)])
        except (np.linalg.LinAlgError, FloatingPointError):
            continue
        solved = inverse @ slopes[chosen]
        return (
            inverse[layout.fixed, layout.fixed],
            slopes[chosen].T @ solved,
            posterior.score[chosen] @ solved,
        )
    unknown = np.full((slopes.shape[1],) * 2, np.nan)
    return unknown[layout.fixed, layout.fixed], unknown, unknown[0]


@dataclass(frozen=True, kw_only=True)
class MonteCarloECM:
    """The paper's algorithm for `IndependentT`, and a check on the default.

    It extends section 3.3 of Staudenmayer, Lake and Wand (2008): it runs many Gibbs chains in one
    array, expands the parameters and averages the iterates. It stops when every Monte Carlo error
    is below `tol` (by default 0.05) times its parameter's standard error.

    Parameters
    ----------
    chains : int, optional
        By default between 4 and 256, fewer for more rows.
    plain : bool
        Use the paper's schedule: one chain, no expansion or averaging, 10 draws an iteration and a
        fifth more every fifth iteration, for `maxiter` (by default 100) iterations.

    Examples
    --------
    >>> tlmm.algorithms.MonteCarloECM(plain=True).name
    'mcecm-plain'
    """

    chains: int | None = None
    plain: bool = False
    cov_types: ClassVar[tuple[str, ...]] = ("expected", "observed")

    def __post_init__(self) -> None:
        if self.chains is not None:
            check_count("chains", self.chains)
            if self.plain:
                raise ModelError("The plain schedule runs one chain. Leave out chains=, or plain=.")

    @property
    def name(self) -> str:
        return "mcecm-plain" if self.plain else "mcecm"

    def covers(self, objective: Objective) -> bool:
        problem = objective.problem
        return (
            isinstance(problem.tails, RowTails)
            and problem.tails.law.nu_names == ("nu",)
            and problem.censored is None
            and not objective.reml
        )

    def _chains(self, model: LatentModel) -> int:
        if self.chains:
            return self.chains
        if not model.terms:
            return 1
        joint = sum(
            model.terms[k].width * model.terms[k].n_levels for k in joint_terms(model.terms)
        )
        work = model.problem.n_values * (1 + joint / 15) + joint**2 / 3
        return int(np.clip(_WORK / work, 4, 256))

    def _iterates(
        self, latent: Latent, effects: list[Array], chains: int, rng: np.random.Generator
    ) -> Iterator[tuple[Array, list[Array], float]]:
        """Each iteration's parameters, the chains' effects, and their mean log joint density."""
        draws = 10 if self.plain else 1
        centring = None
        for done in count():
            if not self.plain and done in (0, 10, 30, 100):
                centring = latent.centring()
            if self.plain and done and done % 5 == 0:
                draws += math.ceil(draws / 5)
            states = [(effects, latent.chain_residuals(effects, chains))]
            for _ in range(draws):
                states.append(sweep(latent, *states[-1], rng))
            effects = [
                np.concatenate(term)
                for term in zip(*(state[0] for state in states[1:]), strict=True)
            ]
            residuals = np.concatenate([state[1] for state in states[1:]])
            value = latent.log_joint(effects, residuals).sum(axis=1).mean() + latent.log_constant
            vector, effects = cm_steps.maximise(latent, effects, residuals, centring)
            latent = Latent(latent.model, vector)
            effects = [u[-chains:] for u in effects]
            yield vector, effects, value

    def _started(self, model: LatentModel, start: Point | None) -> tuple[Latent, list[Array], int]:
        """The first parameters, the chains' first effects, and the number of chains that run."""
        latent = Latent(model, model.pack(start or cm_steps.deterministic_start(model)))
        running = 1 if self.plain else self._chains(model)
        effects = [np.repeat(u, running, axis=0) for u in cm_steps.robust_effects(latent)[0]]
        return latent, effects, running

    def iterate(self, objective: Objective, start: Point, tol: float) -> Iterator[Point]:
        """The noisy iterates, without end. `maximise` averages them, and says when to stop."""
        model = LatentModel(objective.problem)
        for vector, _, _ in self._iterates(*self._started(model, start), np.random.default_rng(0)):
            yield model.unpack(vector)

    def maximise(
        self, objective: Objective, start: Point | None, settings: Settings
    ) -> MonteCarloRun:
        """The whole search, with a stopping rule that allows for Monte Carlo error."""
        if objective.problem.fitted_covariates is not None:
            raise ModelError(
                "Monte Carlo ECM does not allow fitted() in variance=. Leave out algorithm=."
            )
        if settings.n_starts > 1:
            raise ModelError(
                "Monte Carlo ECM has no exact likelihood to compare n_starts by. "
                "Vary start= and seed=, or leave out algorithm=."
            )
        tol = settings.tol or (0.25 if self.plain else 0.05)
        maxiter = settings.maxiter or (100 if self.plain else 4000)
        rng = np.random.default_rng(settings.seed)
        model = LatentModel(objective.problem)
        chains = self._chains(model)
        latent, effects, running = self._started(model, start)
        vectors = [latent.vector]
        history = []
        next_check = maxiter if self.plain else _FIRST_CHECK
        result = None
        steps = tracked(self._iterates(latent, effects, running, rng), settings.progress, self.name)
        for done, (vector, effects, value) in enumerate(steps, 1):
            vectors.append(vector)
            history.append(value)
            if done < min(next_check, maxiter):
                continue
            iterates = np.array(vectors[int(_BURN_IN * done) :])
            thinned = iterates[:: 1 + len(iterates) // 500]
            error = _error_of_mean(
                np.array([parameters(model.problem, model.unpack(at)) for at in thinned])
            )
            next_check = int(1.4 * done)
            # The standard errors change little, so earlier ones can tell that it is too soon.
            if result and done < maxiter and replace(result, error=error).relative_error > tol:
                continue
            starts = [np.repeat(u, chains // running, axis=0) for u in effects]
            at = Latent(model, vector if self.plain else _average(model, iterates))
            posterior = explore(
                at, starts, chains, max(60, 400 // chains) if model.terms else 1, rng
            )
            cov_fixed, covariance, left = _covariance(model, posterior)
            unjudged = MonteCarloRun(
                objective,
                model.unpack(posterior.vector),
                self.name,
                np.array([history[0], *history]),
                model=model,
                seed=settings.seed,
                posterior=posterior,
                cov_fixed=cov_fixed,
                covariance=covariance,
                error=np.abs(left),
            )
            result = self._judge(unjudged, error, tol)
            if result.converged or done >= maxiter:
                return result
        raise AssertionError("the iterates never end")

    def _judge(self, distance: MonteCarloRun, error: Array, tol: float) -> MonteCarloRun:
        """Converged means a small Monte Carlo error, and a short Newton step to the maximum.

        `distance` holds that step in place of its error.
        """
        result = distance if self.plain else replace(distance, error=error)
        if not np.isfinite(result.covariance).all():
            trouble = (
                "the information about the fixed effects is not positive, so this is no maximum"
            )
        elif result.relative_error > tol:
            trouble = (
                f"the Monte Carlo error is still {result.relative_error:.2g} standard errors; "
                "raise maxiter"
            )
        elif distance.relative_error > max(0.5, tol):
            trouble = (
                f"the maximum is about {distance.relative_error:.2g} standard errors away; "
                "raise maxiter"
            )
        else:
            return result
        return replace(result, trouble=trouble)
