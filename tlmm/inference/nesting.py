"""Whether one model lies within another, and on which boundaries.

Throughout, `positions` gives each value of the second model its position among those of the first.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tlmm.covariance.absorption import absorbed_columns, absorbed_patterns
from tlmm.covariance.containment import Containment, containment
from tlmm.design.design import Design
from tlmm.families.tail_nesting import TailNesting, tail_nesting
from tlmm.formula.blueprint import Curve
from tlmm.inference.same_data import offsets
from tlmm.inference.spans import (
    effects_within,
    fixed_effects_within,
)
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array, is_constant_within
from tlmm.linalg.terms import Term

if TYPE_CHECKING:
    from tlmm.results import Results


def same_grouping(small: Term, large: Term, positions: Array) -> bool:
    """Whether two random terms divide the values in the same way, whatever their labels."""
    if small.grouping is None or large.grouping is None or small.n_levels != large.n_levels:
        return False
    return is_constant_within(small.grouping.codes[positions], large.grouping.codes)


def errors_within(small: Problem, large: Problem, positions: Array) -> Containment:
    return containment(small.errors, small.occasions.take(positions), large.errors, large.occasions)


def absorbed_terms(small: Problem, large: Problem, positions: Array) -> list[bool]:
    """For each of the smaller model's random terms, whether the larger's errors cover it."""
    patterns = absorbed_patterns(large.errors, large.occasions, infer=True)
    # Added to errors whose scale differs in another way, an effect would change their correlation.
    # And an effect plus errors that are each t is no combination of t innovations.
    if (
        patterns is None
        or not (small.tails.is_joint or small.tails.is_normal)
        or large.errors.n_responses > 1
        or not is_constant_within(small.occasions.cell[positions], patterns)
    ):
        return [False for _ in small.terms]
    covariates = small.occasions.take(positions).covariates
    if covariates is not None and not all(
        is_constant_within(covariate, patterns) for covariate in covariates
    ):
        return [False for _ in small.terms]
    blocks = large.occasions.block
    return [all(absorbed_columns(term.take(positions), blocks, patterns)) for term in small.terms]


def tails_within(small: Problem, large: Problem, positions: Array) -> TailNesting:
    """Whether the smaller's family is a special case of the larger's."""
    same_subjects = small.n_subjects == large.n_subjects and is_constant_within(
        small.subjects.codes[positions], large.subjects.codes
    )
    groups = None
    if same_subjects:
        small_groups, other = (
            p.subjects.broadcast(p.tails.codes(p.n_subjects)) for p in (small, large)
        )
        groups = np.unique([small_groups[positions], other], axis=1).T
    return tail_nesting(small.tails, large.tails, groups)


class Nesting(NamedTuple):
    unconfirmed: list[str]  # the parts of the smaller model that are not seen in the larger
    boundaries: list[str]  # the larger's parameters that the smaller puts on a bound
    joint: bool  # whether several of those lie in one scale matrix
    lost: list[str]  # the larger's parameters that make no difference in the smaller


def _knots(design: Design) -> dict[str, tuple[float, ...]]:
    """Each smooth's kind of basis, and its knots."""
    curves = [
        curve for term in design.terms for curve in term.stack.builders if isinstance(curve, Curve)
    ]
    return {curve.names[0]: (curve.basis.transform is None, *curve.basis.knots) for curve in curves}


def _groupings_as_in_larger(small: Design, large: Design, positions: Array) -> list[str]:
    """For each of the smaller's terms, the name of the larger's that groups the rows alike."""
    names = []
    for label, term in zip(small.terms, small.problem.terms, strict=True):
        others = zip(large.terms, large.problem.terms, strict=True)
        alike = (other.name for other, theirs in others if same_grouping(term, theirs, positions))
        names.append(next(alike, f"{label.name} of the smaller") if label.factor else label.name)
    return names


def _effects(
    design: Design, groupings: Sequence[str] | None = None, skipped: Collection[int] = ()
) -> list[list[tuple[str, str]]]:
    """The random effects as (grouping, column), in their correlated sets."""
    sets = []
    for k, (label, term) in enumerate(zip(design.terms, design.problem.terms, strict=True)):
        if k in skipped:
            continue
        grouping = label.name if groupings is None else groupings[k]
        sets += [[(grouping, label.columns[j]) for j in block] for block in term.blocks]
    return sets


def _designs(design: Design, skipped: Collection[int] = ()) -> list[Array]:
    """The columns of each of `_effects`'s sets, without the weights."""
    problem = design.problem
    kept = [term for k, term in enumerate(problem.terms) if k not in skipped]
    return [term.Z[block] / problem.multiplier for term in kept for block in term.blocks]


def _effects_as_in_larger(
    small: Design, large: Design, positions: Array, skipped: Collection[int]
) -> list[list[tuple[str, str]]]:
    """The smaller's sets, under the larger's names where they are only coded differently."""
    old_sets = _effects(small, _groupings_as_in_larger(small, large, positions), skipped)
    new_sets = _effects(large)
    smooths = {term.name for term in small.terms if not term.factor}
    taken = {effect for old in old_sets for effect in old}
    for k, old_design in enumerate(_designs(small, skipped)):
        old = old_sets[k]
        grouping = old[0][0]
        if grouping in smooths or any(set(old) <= set(new) for new in new_sets):
            continue
        for new, new_design in zip(new_sets, _designs(large), strict=True):
            if new[0][0] == grouping and effects_within(old_design[:, positions], new_design):
                candidates = [effect for effect in new if effect in old]
                candidates += [effect for effect in new if effect not in taken]
                old_sets[k] = candidates[: len(old)]
                taken.update(old_sets[k])
                break
    return old_sets


def nesting(smaller: Results, larger: Results, positions: Array) -> Nesting:
    small, large = smaller._fit.design, larger._fit.design
    shift = offsets(small)[positions] - offsets(large)
    errors = errors_within(small.problem, large.problem, positions)
    absorbed = np.flatnonzero(absorbed_terms(small.problem, large.problem, positions))
    old_sets = _effects_as_in_larger(small, large, positions, absorbed.tolist())
    new_sets = _effects(large)
    tails = tails_within(small.problem, large.problem, positions)
    boundaries = list(tails.boundaries)
    checks = {
        "fixed effects": fixed_effects_within(small.problem, large.problem, positions, shift),
        "random effects": all(any(set(old) <= set(new) for new in new_sets) for old in old_sets),
        "smooths": _knots(small).items() <= _knots(large).items(),
        "error scales": errors.scales and small.options.weights == large.options.weights,
        "correlation": errors.correlation,
        "family": tails.within,
    }
    old_effects = {effect for old in old_sets for effect in old}
    added_sets = [[effect for effect in new if effect not in old_effects] for new in new_sets]
    for added in added_sets:
        boundaries += [f"the scale of {grouping}[{column}]" for grouping, column in added]
    return Nesting(
        unconfirmed=[part for part, holds in checks.items() if not holds],
        boundaries=[*boundaries, *errors.boundaries],
        joint=any(len(added) > 1 for added in added_sets),
        lost=[*tails.lost, *errors.lost],
    )
