"""Whether two fits can be compared, whether one lies within the other, and on which boundaries.

Throughout, `positions` gives each value of the second model its position among those of the first.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeGuard

import numpy as np

from tlmm.covariance.absorption import absorbed_columns, absorbed_patterns
from tlmm.covariance.containment import Containment, containment
from tlmm.design.design import Design
from tlmm.errors import ModelError
from tlmm.families.tail_nesting import TailNesting, tail_nesting
from tlmm.fitting.estimate import Estimate
from tlmm.formula.blueprint import Curve
from tlmm.inference.fit import Fit
from tlmm.inference.response_scale import inverses, untransformed
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array, is_constant_within, upper_factor
from tlmm.linalg.terms import Term
from tlmm.standard_errors.information import observed_about_fixed

if TYPE_CHECKING:
    from tlmm.results import Results


def is_results(thing: object) -> TypeGuard[Results]:
    return isinstance(getattr(thing, "_fit", None), Fit)


def _fixed_basis(problem: Problem) -> Array:
    """The fixed design without its weights, as orthonormal lines."""
    return np.linalg.qr((problem.X / problem.multiplier).T)[0].T


def _log_volume(problem: Problem) -> float:
    """log |X'X| / 2 in the user's units, on which REML's constant depends."""
    upper = upper_factor((problem.X / problem.multiplier).T)
    return float(np.log(np.abs(np.diag(upper))).sum()) - problem.units.log_determinant


def _within_span(rows: Array, basis: Array) -> bool:
    remainders = rows - rows @ basis.T @ basis
    return bool((np.abs(remainders).max(axis=1) <= 1e-7 * np.abs(rows).max(axis=1)).all())


def same_fixed_effects(one: Problem, other: Problem, positions: Array) -> bool:
    """Whether the fixed designs have the same span."""
    is_as_large = len(one.X) == len(other.X)
    return is_as_large and _within_span(_fixed_basis(one)[:, positions], _fixed_basis(other))


def same_coding(one: Problem, other: Problem) -> bool:
    """Whether restricted likelihoods of the same fixed effects have the same constant."""
    return abs(_log_volume(one) - _log_volume(other)) <= 1e-6


def likelihood_ratio(smaller: Estimate, larger: Estimate) -> float:
    """Twice the gain. Under REML it is freed of how the fixed effects were coded."""
    gain = larger.llf - smaller.llf
    if larger.objective.reml:
        gain += _log_volume(larger.problem) - _log_volume(smaller.problem)
    return 2 * gain


def design_effect(small: Problem, larger: Estimate, positions: Array) -> float:
    """For the fixed effects that the larger adds, their robust variance over the likelihood's."""
    large = larger.problem
    shared = _fixed_basis(small)[:, positions] * large.multiplier @ large.X.T
    tested = np.linalg.svd(shared)[2][len(shared) :]
    observed = observed_about_fixed(larger.objective, larger.point)
    stated = tested @ larger.robust.cov_fixed @ tested.T
    by_model = tested @ np.linalg.solve(observed, tested.T)
    return float(np.trace(np.linalg.solve(by_model, stated))) / len(tested)


def fixed_effects_within(small: Problem, large: Problem, positions: Array, shift: Array) -> bool:
    """Whether the larger design spans the smaller, and `shift`, the difference of their offsets."""
    return _within_span(np.vstack([_fixed_basis(small)[:, positions], shift]), _fixed_basis(large))


def effects_within(small: Array, large: Array) -> bool:
    """Whether the rows of one random design are combinations of those of another."""
    return _within_span(small, np.linalg.qr(large.T)[0].T)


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


class _Responses(NamedTuple):
    """A design's values, as they are modelled or as they were before their transforms."""

    design: Design
    names: list[str]
    values: Array
    censoring: Array

    @staticmethod
    def of(design: Design, scale: str) -> _Responses:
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
        if not is_results(fit):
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
