"""A fitted model on arrays: what every method of inference starts from. Nothing is computed until asked for."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from tlmm.algorithms import driver
from tlmm.algorithms.algorithm import Run
from tlmm.algorithms.newton import Newton
from tlmm.algorithms.papers.staudenmayer import importance
from tlmm.algorithms.papers.staudenmayer.latent import Latent, LatentModel
from tlmm.algorithms.papers.staudenmayer.mcecm import MonteCarloECM, MonteCarloRun
from tlmm.algorithms.papers.steps import conditional
from tlmm.inference import covariance
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.rowwise import Conditional
from tlmm.likelihood.values import component_slopes, components
from tlmm.linalg.arrays import Array, invert_positive
from tlmm.linalg.terms import Term


class Estimate(ABC):
    """All is in the problem's standardised units but `llf` and `cov_components`."""

    problem: Problem
    run: Run

    @property
    def point(self) -> Point:
        return self.run.point

    @property
    @abstractmethod
    def llf(self) -> float: ...

    @property
    @abstractmethod
    def cov_fixed(self) -> Array: ...

    @property
    @abstractmethod
    def cov_components(self) -> Array:
        """Of `values.components`. One that is fixed, on a bound or not identified has zero variance."""

    @property
    @abstractmethod
    def effects(self) -> list[Array]:
        """The mean of each term's effects given the data."""

    @property
    @abstractmethod
    def sensitivity(self) -> list[Array]:
        """How far each of `effects` falls for a unit of each fixed effect."""

    @abstractmethod
    def effect_spread(self, terms: Sequence[Term]) -> Array:
        """For each row of `terms`, the scale of Z b given the data and the parameters."""

    @abstractmethod
    def refit(self, problem: Problem, seed: int = 0, fresh: bool = False) -> "Estimate":
        """The same criterion's fit to other data in the same units, started from this one unless `fresh`."""

    def _start(self, problem: Problem) -> Point:
        return self.point.but(
            shape=np.where(problem.tails.free, self.point.shape, problem.tails.values)
        )

    @cached_property
    def residuals(self) -> Array:
        """What the fixed and the random effects leave."""
        residuals = self.problem.y - self.point.beta @ self.problem.X
        for term, effects in zip(self.problem.terms, self.effects, strict=True):
            residuals -= term.expand(effects)
        return residuals


class ExactEstimate(Estimate):
    def __init__(self, objective: Objective, run: Run, cov_type: str = "expected") -> None:
        self.objective, self.problem, self.run, self.cov_type = (
            objective,
            objective.problem,
            run,
            cov_type,
        )

    @cached_property
    def llf(self) -> float:
        objective = self.objective
        return (
            objective.log_likelihood(self.point) if objective.prior else objective.value(self.point)
        )

    @cached_property
    def given_data(self) -> Conditional:
        return conditional(self.objective, self.point)

    @cached_property
    def observed(self) -> covariance.Observed:
        return covariance.observed(self.objective, self.point)

    @cached_property
    def cov_fixed(self) -> Array:
        if self.cov_type == "sandwich":
            return covariance.sandwich(self.objective, self.given_data)
        if self.cov_type == "observed":
            return covariance.observed_fixed(self.objective, self.point, self.observed)
        return invert_positive(self.objective.fixed_information(self.point))

    @cached_property
    def expected(self) -> covariance.Inverse:
        return covariance.expected(self.objective, self.point)

    @cached_property
    def cov_components(self) -> Array:
        if self.cov_type == "observed":
            chart, inverse = self.observed
            slopes = chart.differences(
                lambda step: components(self.problem, chart.move(step)), np.zeros(chart.size)
            )
            return inverse.of(slopes)
        return self.expected.of(component_slopes(self.problem, self.point))

    @cached_property
    def effects(self) -> list[Array]:
        state = self.given_data
        return [
            factor @ u[0] for factor, u in zip(state.factors, state.response.effects, strict=True)
        ]

    @cached_property
    def sensitivity(self) -> list[Array]:
        return [
            factor @ u
            for factor, u in zip(
                self.given_data.factors, self.given_data.fixed.effects, strict=True
            )
        ]

    def effect_spread(self, terms: Sequence[Term]) -> Array:
        """For the t, this is yet to be divided by the subject's weight."""
        scaled = [
            term.times(factor) for term, factor in zip(terms, self.given_data.factors, strict=True)
        ]
        pairs = zip(scaled, self.given_data.solver.covariances(scaled), strict=True)
        return np.sum(
            [term.with_values(term.Z * spread).flat().sum(axis=0) for term, spread in pairs], axis=0
        )

    def refit(self, problem: Problem, seed: int = 0, fresh: bool = False) -> "ExactEstimate":
        objective = self.objective.on(problem)
        run = (
            driver.search(objective)[0]
            if fresh
            else driver.run(Newton(), objective, self._start(problem))
        )
        return ExactEstimate(objective, run, self.cov_type)


class MonteCarloEstimate(Estimate):
    def __init__(self, model: LatentModel, found: MonteCarloRun, seed: int | None) -> None:
        self.model, self.problem, self.found, self.run, self.seed = (
            model,
            model.problem,
            found,
            found.run,
            seed,
        )
        self.posterior = found.posterior

    @cached_property
    def latent(self) -> Latent:
        return Latent(self.model, self.posterior.vector)

    @cached_property
    def log_likelihood(self) -> importance.LogLikelihood:
        return importance.log_likelihood(
            self.latent, self.posterior, np.random.default_rng(self.seed)
        )

    @property
    def llf(self) -> float:
        return self.log_likelihood.value

    @cached_property
    def cov_fixed(self) -> Array:
        return self.found.cov_fixed

    @cached_property
    def cov_components(self) -> Array:
        first = self.problem.layout.fixed.stop
        return self.found.covariance[first:, first:]

    @cached_property
    def factors(self) -> list[Array]:
        return [
            basis @ lower
            for basis, lower in zip(
                self.model.bases, self.model.lowers(self.posterior.vector), strict=True
            )
        ]

    @cached_property
    def effects(self) -> list[Array]:
        return [factor @ u for factor, u in zip(self.factors, self.posterior.means, strict=True)]

    @cached_property
    def sensitivity(self) -> list[Array]:
        return [
            factor @ u for factor, u in zip(self.factors, self.posterior.sensitivity, strict=True)
        ]

    def effect_spread(self, terms: Sequence[Term]) -> Array:
        scaled = [term.times(factor) for term, factor in zip(terms, self.factors, strict=True)]
        draws, total = self.posterior.draws, np.zeros(terms[0].Z.shape[-1])
        step = max(1, 2_000_000 // len(total))
        for first in range(0, len(draws[0]), step):
            parts = zip(scaled, draws, self.posterior.means, strict=True)
            total += (
                np.sum(
                    [term.expand(u[first : first + step] - mean) for term, u, mean in parts], axis=0
                )
                ** 2
            ).sum(axis=0)
        return total / len(draws[0])

    def refit(self, problem: Problem, seed: int = 0, fresh: bool = False) -> "MonteCarloEstimate":
        start = None if fresh else self._start(problem)
        model, settings = LatentModel(problem), driver.Settings(seed=seed)
        return MonteCarloEstimate(model, MonteCarloECM().fit(model, start, settings), seed)
