"""Whether two fits can be compared, whether one is a special case of the other, and on which boundaries."""

from collections.abc import Collection
from itertools import combinations
from typing import NamedTuple

import numpy as np

from tlmm.covariance import AR, CAR1, CompoundSymmetry, Unstructured
from tlmm.design.design import Design
from tlmm.errors import ModelError
from tlmm.formula.blueprint import Curve
from tlmm.linalg.arrays import Array, is_constant_within, upper_factor
from tlmm.results import Results


def align(one: Design, other: Design) -> Array:
    """For each of `other`'s values, its place among `one`'s. Raises if they are not the same values."""
    if len(one.response) != len(other.response):
        raise ModelError(
            f"The fits use different rows: {len(one.response):,} and {len(other.response):,} observations. If a "
            "column has missing values, drop those rows from the data before fitting both."
        )
    same_names = set(one.responses) == set(other.responses)
    shared = [name for name in one.rows.columns if name in other.rows.columns]
    for by_content in (False, True):  # the rows may have come in another order
        orders, values = [], []
        for design in (one, other):
            response = (
                np.argsort(np.argsort(design.responses))[design.response]
                if same_names
                else design.response
            )
            y, keys = design.y[design.response, design.value_rows], [design.value_rows]
            if by_content:
                keys = [
                    *(
                        design.by_value(
                            design.rows.columns[name].values.astype(str).rank().to_numpy()
                        )
                        for name in shared
                    ),
                    y,
                ]
            orders.append(np.lexsort([*keys, response]))
            values.append(y[orders[-1]])
        if np.allclose(values[0], values[1], rtol=1e-12, atol=0):
            return orders[0][np.argsort(orders[1])]
    raise ModelError(
        f"The fits are of different rows or responses ({' + '.join(one.responses)} and {' + '.join(other.responses)}), "
        "so their likelihoods cannot be compared. Fit both to the same values."
    )


def _columns(fit: Results) -> Array:
    """The fixed design without its weights, as orthonormal lines."""
    return np.linalg.qr((fit._problem.X / fit._problem.multiplier).T)[0].T


def _within_span(lines: Array, basis: Array) -> bool:
    return bool(
        np.abs(lines - lines @ basis.T @ basis).max(initial=0)
        <= 1e-7 * np.abs(lines).max(initial=0)
    )


def _offset(fit: Results) -> Array:
    design = fit._design
    return np.broadcast_to(
        design.blueprint.offset(design.frame, design.row, design.response), len(design.response)
    )


def _log_volume(fit: Results) -> float:
    """log |X'X| / 2 in the user's units, on which REML's constant depends."""
    problem = fit._problem
    upper = upper_factor((problem.X / problem.multiplier).T)
    return float(np.log(np.abs(np.diag(upper))).sum()) - problem.units.log_determinant


def check_comparable(one: Results, other: Results) -> Array:
    """Returns `align`'s places."""
    for fit in (one, other):
        if not isinstance(fit, Results):
            raise ModelError(
                f"Give fitted models, not a {type(fit).__name__}. Call tlmm.fit() first."
            )
        fit._need_fit("Comparing likelihoods")
        if fit.model.prior is not None:
            raise ModelError(
                "A posterior mode does not maximise the likelihood. Compare fits without prior=."
            )
    places = align(one._design, other._design)
    if one.reml != other.reml:
        raise ModelError("One fit is by REML and the other by ML. Fit both with the same reml=.")
    if one.reml:
        same_span = len(one.params) == len(other.params) and _within_span(
            _columns(one)[:, places], _columns(other)
        )
        if (
            not same_span
            or abs(_log_volume(one) - _log_volume(other)) > 1e-6
            or not np.allclose(_offset(one)[places], _offset(other))
        ):
            raise ModelError(
                "REML fits with different fixed effects, or the same ones coded differently, have likelihoods that "
                "cannot be compared. Fit both with reml=False."
            )
    return places


class Nesting(NamedTuple):
    doubts: list[str]  # the parts of the smaller model that are not seen in the larger
    boundaries: list[str]  # the larger's parameters that the smaller puts on a bound
    joint: bool  # whether several of those lie in one scale matrix


def _absorbed(small: Design, large: Design, places: Array) -> list[str]:
    """The smaller's terms that the larger's Unstructured errors cover: on its subjects, and set by the time alone."""
    if not isinstance(large.options.correlation, Unstructured) or len(large.responses) > 1:
        return []
    block, time = large.problem.occasions.block, large.problem.occasions.time.astype(int)
    return [
        label.name
        for label, term in zip(small.terms, small.problem.terms, strict=True)
        if term.grouping is not None
        and term.n_levels == block[-1] + 1
        and is_constant_within(term.grouping.codes[places], block)
        and all(is_constant_within(column[places].round(9), time) for column in term.Z)
    ]


def _knots(design: Design) -> dict[str, tuple[float, ...]]:
    """Each smooth's kind of basis, and its knots."""
    curves = [
        curve for term in design.terms for curve in term.stack.builders if isinstance(curve, Curve)
    ]
    return {curve.names[0]: (curve.basis.transform is None, *curve.basis.knots) for curve in curves}


def _effects(fit: Results, skipped: Collection[str] = ()) -> list[list[tuple[frozenset[str], str]]]:
    """The random effects, in their correlated sets."""
    return [
        [
            (frozenset(label.factor.columns if label.factor else [label.name]), label.columns[j])
            for j in block
        ]  # type: ignore[arg-type]
        for label, term in zip(fit._design.terms, fit._problem.terms, strict=True)
        for block in term.blocks
        if label.name not in skipped
    ]


def _correlation_is_within(small: Design, large: Design) -> bool:
    a, b = small.options.correlation, large.options.correlation
    if a is None:
        return b is None or isinstance(b, AR | CAR1 | CompoundSymmetry | Unstructured)
    if (
        b is None
        or small.clock is None
        or large.clock is None
        or small.clock.blocks.columns != large.clock.blocks.columns
    ):
        return False
    if isinstance(b, Unstructured):
        return isinstance(a, CompoundSymmetry) or a.time == b.time
    if isinstance(a, AR) and isinstance(b, AR):
        return a.p <= b.p and (a.time, a.step or 1) == (b.time, b.step or 1)
    return a == b


def _shapes(smaller: Results, larger: Results, places: Array) -> tuple[bool, list[str]]:
    """Whether the smaller's tails are among the larger's, and which of the larger's nu it sets to infinity."""
    small, large = smaller._problem, larger._problem
    a, b = small.tails, large.tails
    if a.is_normal:
        pairs = [(0, k) for k in range(len(b.free))]
    elif a.by_row != b.by_row or a.law != b.law:
        return False, []
    elif a.by_row:
        pairs = [(0, 0), (1, 1)]
    else:
        if small.n_subjects != large.n_subjects or not is_constant_within(
            small.subjects.codes[places], large.subjects.codes
        ):
            return False, []
        own = [
            problem.subjects.broadcast(problem.tails.codes(problem.n_subjects))
            for problem in (small, large)
        ]
        pairs = [(int(j), int(k)) for j, k in np.unique([own[0][places], own[1]], axis=1).T]
    within = b.is_student or a.law == b.law
    for j, k in pairs:
        within &= bool(b.free[k] or (not a.free[j] and a.values[j] == b.values[k]))
    for (i, k), (j, m) in combinations(pairs, 2):
        within &= k != m or bool(not a.free[i] and not a.free[j] and a.values[i] == a.values[j])
    bound = {
        k for j, k in pairs if b.is_student and b.free[k] and not a.free[j] and not a.values[j]
    }
    return within, [larger._names[k - len(b.free)] for k in sorted(bound)]


def nesting(smaller: Results, larger: Results, places: Array) -> Nesting:
    small, large = smaller._design, larger._design
    shifted = np.vstack(
        [_columns(smaller)[:, places], (_offset(smaller)[places] - _offset(larger))[None]]
    )
    old, new = _effects(smaller, _absorbed(small, large, places)), _effects(larger)
    a, b = small.problem, large.problem
    levels = [p.occasions.cell // p.errors.n_responses for p in (a, b)]
    if isinstance(large.options.correlation, Unstructured):
        levels[1] = levels[1] + b.errors.n_levels * b.occasions.time.astype(int)
    tails_within, boundaries = _shapes(smaller, larger, places)
    checks = {
        "fixed effects": all(
            _within_span(line[None], basis) for basis in [_columns(larger)] for line in shifted
        ),
        "random effects": all(any(set(block) <= set(other) for other in new) for block in old),
        "smooths": _knots(small).items() <= _knots(large).items(),
        "error scales": is_constant_within(levels[0][places], levels[1])
        and small.options.weights == large.options.weights
        and a.errors.across_responses <= b.errors.across_responses,
        "correlation": _correlation_is_within(small, large),
        "family": tails_within,
    }
    known = {effect for block in old for effect in block}
    added = [[effect for effect in block if effect not in known] for block in new]
    boundaries += [
        f"the scale of {':'.join(sorted(term))}[{column}]"
        for block in added
        for term, column in block
    ]
    if isinstance(large.options.correlation, CAR1) and small.options.correlation is None:
        boundaries.append("phi1")
    return Nesting(
        [part for part, holds in checks.items() if not holds],
        boundaries,
        any(len(block) > 1 for block in added),
    )
