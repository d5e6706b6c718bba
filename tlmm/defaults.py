"""What tlmm chooses where the user names nothing. Each choice is an ordinary option of `fit`.

The family follows from the design and the ties in the response. The terms of `variance=` follow
from the residuals of a first fit. The criterion and the standard errors follow from the rest.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import get_args

from tlmm.algorithms.algorithm import Algorithm
from tlmm.algorithms.newton import Newton
from tlmm.design.checks import heaps
from tlmm.design.design import Design
from tlmm.design.options import Chosen, Options
from tlmm.diagnostics.spread import (
    explains_the_outliers,
    has_own_scales,
    is_clear,
    may_be_hidden,
    spread_tests,
    with_spread,
)
from tlmm.errors import ModelError
from tlmm.families.named_families import IndependentT, Normal, StudentT
from tlmm.fitting.covariance_methods import Expected, method_for
from tlmm.fitting.estimate import Estimate
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.priors import Prior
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


def _cov_type(design: Design, chosen: Chosen, offered: Sequence[str], df_method: str) -> str:
    """Robust, but for `Normal` by name and for methods that have their own."""
    if "robust" not in offered:
        return "observed"
    is_named_normal = chosen.family is None and design.family == Normal()
    if not (is_named_normal or df_method == "kenward-roger"):
        return "robust"
    return "expected" if design.problem.support.offers(Feature.ORTHOGONAL_INFERENCE) else "observed"


def for_fit(
    design: Design,
    named: Options,
    chosen: Chosen,
    algorithm: Algorithm,
    reml: bool | str,
    cov_type: str,
    df_method: str,
    prior: Prior | None,
) -> tuple[Design, Chosen, bool, type[Expected]]:
    """The design and choices that suit the algorithm, whether to use REML, and the covariance.

    The default is REML, unless the algorithm has only ML.
    """
    if chosen.as_options() and not isinstance(algorithm, Newton):
        design, chosen = complete(design, named, chosen, algorithm, reml)
    is_restricted = _covers(algorithm, design, reml=True) if reml == "auto" else bool(reml)
    offered = getattr(algorithm, "cov_types", get_args(CovType))
    if cov_type == "auto":
        cov_type = _cov_type(design, chosen, offered, df_method)
        if chosen.family is not None and df_method != "kenward-roger":
            chosen = replace(chosen, cov_type=cov_type)
    method = method_for(cov_type, df_method, design.problem, is_restricted, prior is not None)
    if cov_type not in offered:
        raise ModelError(
            f"The algorithm {algorithm.name!r} does not give cov_type={cov_type!r}, or any "
            "sandwich. Leave out algorithm=."
        )
    return design, chosen, is_restricted, method


def with_unequal_spread(
    design: Design, estimate: Estimate, fit: Callable[[Design], Estimate]
) -> tuple[Design, Estimate, tuple[str, ...]]:
    """The design and its fit with the terms that the scale clearly follows, and those terms.

    The clearest is tried first, and the others are then tested again.
    """
    kept: tuple[str, ...] = ()
    tried = set()
    tests = spread_tests(design, estimate) if estimate.run.converged else []
    while likely := [
        (test, term)
        for test, term in tests
        if term.text not in tried and (is_clear(test) or may_be_hidden(test, estimate))
    ]:
        test, term = likely[0]
        tried.add(term.text)
        wider = with_spread(design, estimate, term, fit)
        if wider and (is_clear(test) or explains_the_outliers(estimate, wider[1], len(tests))):
            design, estimate = wider
            kept += (term.text,)
            tests = spread_tests(design, estimate)
    return design, estimate, kept
