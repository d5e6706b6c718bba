"""What tlmm chooses where the user names nothing. Each choice is an ordinary option of `fit`.

The family follows from the design and the ties in the response. The terms of `variance=` follow
from the residuals of a first fit. The criterion and the standard errors follow from the rest.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

from tlmm.algorithms.algorithm import Algorithm
from tlmm.algorithms.newton import Newton
from tlmm.design.checks import heaps
from tlmm.design.design import Design
from tlmm.design.options import Chosen, Options
from tlmm.diagnostics.spread import has_own_scales, is_clear, spread_tests, with_spread
from tlmm.families.named_families import IndependentT, Normal, StudentT
from tlmm.fitting.estimate import Estimate
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.support import Feature
from tlmm.option_types import CovType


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
