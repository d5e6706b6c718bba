"""Whether two fits' likelihoods are of the same data and of the same kind."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeGuard

import numpy as np

from tlmm.design.design import Design
from tlmm.errors import ModelError
from tlmm.inference.fit import Fit
from tlmm.inference.response_scale import inverses, untransformed
from tlmm.inference.spans import (
    same_coding,
    same_fixed_effects,
)
from tlmm.linalg.arrays import Array

if TYPE_CHECKING:
    from tlmm.results import Results


def is_results(thing: object) -> TypeGuard[Results]:
    return isinstance(getattr(thing, "_fit", None), Fit)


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


def offsets(design: Design) -> Array:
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
    has_same_offset = np.allclose(offsets(first)[positions], offsets(second))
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
