"""Whether two fits can be compared, whether one lies within the other, and on which boundaries."""

from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from tlmm.design.design import Design
from tlmm.errors import ModelError
from tlmm.formula.blueprint import Curve
from tlmm.inference.tests.nested_models import (
    absorbed_terms,
    effects_within,
    errors_within,
    fixed_effects_within,
    same_coding,
    same_fixed_effects,
    same_grouping,
    tails_within,
)
from tlmm.linalg.arrays import Array
from tlmm.results import Results
from tlmm.results.prediction.response_scale import inverses, untransformed


class _Responses(NamedTuple):
    """A design's values, as they are modelled or as they were before their transforms."""

    design: Design
    names: list[str]
    values: Array
    censoring: Array

    @staticmethod
    def of(design: Design, scale: str) -> "_Responses":
        censored = design.problem.censored
        censoring = np.zeros(len(design.response)) if censored is None else censored
        values, _ = untransformed(design, scale)
        names = [inverse.name for inverse in inverses(design, scale)]
        return _Responses(design, names, values, censoring)

    def order(self, by_name: bool, columns: Sequence[Hashable] | None) -> Array:
        """Responses are sorted `by_name` or by position.

        Within one, the values are sorted by their size and by `columns`, or with None by their
        rows' positions in the data.
        """
        design, response = self.design, self.design.response
        if by_name:
            response = np.argsort(np.argsort(self.names))[response]
        if columns is None:
            return np.lexsort([design.value_rows, response])
        ranks = [design.rows.columns[name].values.astype(str).rank() for name in columns]
        keys = [design.by_value(rank.to_numpy()) for rank in ranks]
        return np.lexsort([self.censoring, *keys, self.values, response])


def _different_values(one: _Responses, other: _Responses, what: str) -> ModelError:
    way_out = "Fit both to the same values."
    if one.names != other.names and _columns(one.design) == _columns(other.design):
        way_out = "For transforms of one response, use compare(fits, scale='response')."
    return ModelError(
        f"The fits are of different {what} ({' + '.join(one.names)} and "
        f"{' + '.join(other.names)}), so their likelihoods cannot be compared. {way_out}"
    )


def _columns(design: Design) -> set[Hashable]:
    responses, named = design.blueprint.responses, design.blueprint.scope.columns
    return {named[variable] for response in responses for variable in response.variables}


def _align(one: _Responses, other: _Responses, rounding: float) -> Array:
    """For each of `other`'s values, its position among `one`'s. Raises if the values differ."""
    same_names = set(one.names) == set(other.names)
    if len(one.values) != len(other.values):
        if not same_names:
            raise _different_values(one, other, "responses")
        raise ModelError(
            f"The fits use different rows: {len(one.values):,} and {len(other.values):,} "
            "observations. If a column has missing values, drop those rows from the data before "
            "fitting both."
        )
    shared = [name for name in one.design.rows.columns if name in other.design.rows.columns]
    for columns in (None, shared):  # the rows may have come in another order
        order, other_order = one.order(same_names, columns), other.order(same_names, columns)
        if np.allclose(one.values[order], other.values[other_order], rtol=1e-12, atol=rounding):
            return order[np.argsort(other_order)]
    raise _different_values(one, other, "rows or responses")


def _offset(design: Design) -> Array:
    offset = design.blueprint.offset(design.frame, design.row, design.response)
    return np.broadcast_to(offset, len(design.response))


def check_same_data(one: Results, other: Results, scale: str = "model") -> Array:
    """For each of `other`'s values, its position among `one`'s."""
    for fit in (one, other):
        if not isinstance(fit, Results):
            raise ModelError(
                f"Give fitted models, not a {type(fit).__name__}. Call tlmm.fit() first."
            )
        fit._fit.need_fit("Comparing likelihoods")
        if fit.model.prior is not None:
            raise ModelError(
                "A posterior mode does not maximise the likelihood. Compare fits without prior=."
            )
    own, others = (_Responses.of(fit._fit.design, scale) for fit in (one, other))
    rounding = 1e-9 * np.abs(own.values).mean() if scale == "response" else 0
    positions = _align(own, others, rounding)
    if not np.array_equal(own.censoring[positions], others.censoring):
        raise ModelError(
            "The fits differ in which rows are censored, so their likelihoods are of different "
            "data. Fit both with the same censored=."
        )
    return positions


def has_same_mean(one: Results, other: Results, positions: Array) -> bool:
    """Whether the fixed effects and the offsets agree, however they are coded."""
    first, second = one._fit.design, other._fit.design
    has_same_offset = np.allclose(_offset(first)[positions], _offset(second))
    return has_same_offset and same_fixed_effects(first.problem, second.problem, positions)


def check_comparable(one: Results, other: Results, scale: str = "model") -> None:
    """That their `llf` are of the same data and of the same kind."""
    positions = check_same_data(one, other, scale)
    if one._fit.llf_is_restricted != other._fit.llf_is_restricted:
        raise ModelError(
            "One likelihood is restricted, by reml=True, and the other is not. Leave out reml=."
        )
    if not one._fit.llf_is_restricted:
        return
    first, second = one._fit.design, other._fit.design
    if not np.allclose(first.layout.observed(first.y)[positions], second.layout.observed(second.y)):
        raise ModelError(
            "Restricted likelihoods of different transforms cannot be compared. Leave out "
            "reml=True."
        )
    if not (has_same_mean(one, other, positions) and same_coding(first.problem, second.problem)):
        raise ModelError(
            "REML fits with different fixed effects, or the same ones coded differently, have "
            "restricted likelihoods that cannot be compared. Leave out reml=True."
        )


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
    shift = _offset(small)[positions] - _offset(large)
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
