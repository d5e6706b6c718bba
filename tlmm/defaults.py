"""What tlmm chooses where the user names nothing. Each choice is an ordinary option of `fit`.

The family follows from the design and the ties in the response. The terms of `variance=` follow
from the residuals of a first fit. The criterion and the standard errors follow from the rest.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from tlmm.algorithms.algorithm import Algorithm
from tlmm.algorithms.newton import Newton
from tlmm.design.checks import heaps
from tlmm.design.design import Design
from tlmm.design.options import Options
from tlmm.design.spread_terms import SpreadTerm, can_have_a_scale, has_own_scales, spread_terms
from tlmm.diagnostics.spread import SpreadScores, SpreadTest
from tlmm.errors import TlmmError
from tlmm.families.named_families import AnyFamily, IndependentT, Normal, StudentT
from tlmm.fitting.estimate import Estimate
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.support import Feature
from tlmm.option_types import CovType

_SPREAD_LEVEL = 0.02  # for all the terms together
_NOTABLE_RATIO = 1.25  # of the errors' spreads. Less does no harm, however many rows show it
_BEYOND_CHANCE = 2  # standard errors


@dataclass(frozen=True)
class Chosen:
    """What the user named is None or empty here.

    Attributes
    ----------
    family, cov_type
        As for `fit`.
    reason
        Why the family is not `StudentT`, in words that follow "as".
    spread
        The terms of `variance=`.
    """

    family: AnyFamily | None = None
    reason: str = ""
    spread: tuple[str, ...] = ()
    cov_type: str | None = None

    @property
    def variance(self) -> str | None:
        return " + ".join(self.spread) or None

    def as_options(self) -> dict[str, Any]:
        options = {"family": self.family, "variance": self.variance, "cov_type": self.cov_type}
        return {name: value for name, value in options.items() if value is not None}

    def kept_after(self, changed: Collection[str]) -> "Chosen | None":
        """What still stands when an update names these options. None leaves all to be chosen."""
        if "censored" in changed or not self.as_options():
            return None
        names_spread = "variance" in changed or "variance_by" in changed
        return replace(self, spread=()) if names_spread else self


def by_design(design: Design) -> Chosen:
    """The t that suits the design, whatever the response."""
    reason = design.unfit_for_subject_weights
    return Chosen(IndependentT(), f"the design has {reason}") if reason else Chosen(StudentT())


def _families(design: Design, earlier: Chosen | None) -> Iterator[Chosen]:
    """In order of preference."""
    if earlier is not None and earlier.family is not None and design.suits(earlier.family):
        yield Chosen(earlier.family, earlier.reason)
    if heap := heaps.find(design):
        yield Chosen(Normal(), str(heap))
    yield by_design(design)
    if not design.lack_of_subjects:
        yield Chosen(StudentT())


def _covers(algorithm: Algorithm, design: Design, reml: bool) -> bool:
    return isinstance(algorithm, Newton) or algorithm.covers(Objective(design.problem, reml))


def complete(
    design: Design, named: Options, earlier: Chosen | None, algorithm: Algorithm, reml: bool | str
) -> tuple[Design, Chosen]:
    """The design with the named family, or else with the first that suits it and the algorithm.

    The terms of the spread that were chosen `earlier` stay, if the model can still take them.
    """
    kept = earlier.spread if earlier and not has_own_scales(design) else ()
    tried = []
    for spread in dict.fromkeys([kept, ()]):
        for of_family in [Chosen()] if named.family is not None else _families(design, earlier):
            chosen = replace(of_family, spread=spread)
            family = chosen.family if named.family is None else named.family
            assert family is not None
            tried.append((design.completed(family, chosen.variance or named.variance), chosen))
            if _covers(algorithm, tried[-1][0], reml is True):
                return tried[-1]
    return tried[0]


def is_restricted(reml: bool | str, algorithm: Algorithm, design: Design) -> bool:
    """The default is REML, unless the algorithm has only ML."""
    return _covers(algorithm, design, reml=True) if reml == "auto" else bool(reml)


def cov_type(design: Design, chosen: Chosen, algorithm: Algorithm, df_method: str) -> CovType:
    """The default is robust, but for `Normal` by name and for methods that have their own."""
    if "robust" not in getattr(algorithm, "cov_types", ["robust"]):
        return "observed"
    is_named_normal = chosen.family is None and isinstance(design.family, Normal)
    if not (is_named_normal or df_method == "kenward-roger"):
        return "robust"
    return "expected" if design.problem.support.offers(Feature.ORTHOGONAL_INFERENCE) else "observed"


def spread_tests(design: Design, estimate: Estimate) -> list[tuple[SpreadTest, SpreadTerm]]:
    """For each term that the scale could follow, the clearest first. They are adjusted together."""
    terms = [] if has_own_scales(design) else list(spread_terms(design))
    if not terms:
        return []
    scores = SpreadScores(estimate)
    tests = [scores.test(term.columns) for term in terms]
    tests = [test._replace(pvalue=min(test.pvalue * len(terms), 1)) for test in tests]
    return sorted(zip(tests, terms, strict=True), key=lambda pair: pair[0].pvalue)


def is_clear(test: SpreadTest) -> bool:
    return test.pvalue < _SPREAD_LEVEL and test.ratio > _NOTABLE_RATIO


def with_term(variance: str | None, term: str) -> str:
    return f"{variance} + {term}" if variance else term


def _moves_the_mean(before: Estimate, after: Estimate) -> bool:
    """Whether new weights change the fixed effects by more than chance allows.

    If both fits estimate the same thing, their difference has about the difference of their
    covariances (Hausman, 1978). If the mean is wrong, the weights decide what is estimated.
    """
    change = after.point.beta - before.point.beta
    if not len(change):
        return False
    old, new = before.robust.cov_fixed, after.robust.cov_fixed
    by_chance = np.sqrt(np.minimum(np.abs(1 - linalg.eigvalsh(new, old)), 1).sum())
    return bool(np.sqrt(change @ np.linalg.solve(old, change)) > by_chance + _BEYOND_CHANCE)


def with_spread(
    design: Design, estimate: Estimate, term: SpreadTerm, fit: Callable[[Design], Estimate]
) -> tuple[Design, Estimate] | None:
    """The design and its fit with one more term in `variance=`, unless that would do harm."""
    if not can_have_a_scale(design, term):
        return None
    with suppress(TlmmError, np.linalg.LinAlgError):
        wider = design.completed(design.family, with_term(design.options.variance, term.text))
        refit = fit(wider)
        is_sound = refit.run.converged and len(refit.cautions) <= len(estimate.cautions)
        if is_sound and not _moves_the_mean(estimate, refit):
            return wider, refit
    return None


def with_unequal_spread(
    design: Design, estimate: Estimate, fit: Callable[[Design], Estimate]
) -> tuple[Design, Estimate, tuple[str, ...]]:
    """The design and its fit with the terms that the scale clearly follows, and those terms.

    The clearest is tried first, and the others are then tested again.
    """
    kept: tuple[str, ...] = ()
    tried = set()
    tests = spread_tests(design, estimate) if estimate.run.converged else []
    while clear := [term for test, term in tests if is_clear(test) and term.text not in tried]:
        tried.add(clear[0].text)
        if wider := with_spread(design, estimate, clear[0], fit):
            design, estimate = wider
            kept += (clear[0].text,)
            tests = spread_tests(design, estimate)
    return design, estimate, kept
