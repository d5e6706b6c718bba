"""Codes new rows exactly as the fitted ones were coded."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pandas as pd

from tlmm.covariance.errors import Occasions
from tlmm.data.columns import Column, Source
from tlmm.data.factors import Factor
from tlmm.design.design import Design
from tlmm.design.rows import Rows
from tlmm.errors import DataError, ModelError, listing, warn
from tlmm.formula.matrices import Expression, Matrix
from tlmm.inference.predict import Targets
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Grouping, Term


@dataclass(frozen=True)
class Needs:
    """What a prediction uses besides the fixed effects and the smooths."""

    subjects: bool = False
    errors: bool = False
    serial: bool = False
    new_subjects: bool = False

    def columns(self, design: Design) -> list[Hashable]:
        blueprint, options, hierarchy = design.blueprint, design.options, design.hierarchy
        variables = (
            blueprint.variables if self.subjects or self.errors else blueprint.population_variables
        )
        names = [blueprint.scope.columns[name] for name in variables]
        if self.subjects:
            names += [name for part in blueprint.random for name in part.columns]
            names += options.group_columns if self.serial or self.errors else ()
        if self.errors or self.serial:
            names += [options.variance_by, options.weights, options.time]
        if self.errors and (self.new_subjects or not self.subjects or hierarchy.subject is None):
            names.append(options.nu_by)
        return [name for name in dict.fromkeys(names) if name is not None]


def read_rows(design: Design, data: Any, needs: Needs) -> tuple[Rows, Array]:
    """The rows that have every needed value, and which of the data's rows they are."""
    source, names = Source(data), needs.columns(design)
    if absent := [name for name in names if name not in source.names]:
        hint = (
            " For a prediction that needs no subject, pass level='population'."
            if needs.subjects
            else ""
        )
        raise DataError(
            f"The new data lack {listing(absent)}. Add the column{'s' * (len(absent) > 1)}.{hint}"
        )
    rows = Rows(source.read(names), source.index)
    if not (complete := rows.complete(names)).any():
        raise DataError(f"No row of the new data has all of {listing(names)}. Fill the gaps.")
    return rows, complete


def _unseen(name: Hashable, labels: Any, known: pd.Index) -> DataError:
    return DataError(
        f"{name!r} has the level {listing(labels)}, which the fit has not seen. Use one of {listing(known, 12)}."
    )


def _like_fitted(column: Column, fitted: pd.Series) -> pd.Series:
    if fitted.dtype == bool:
        if len(other := set(column.plain()) - {False, True}):
            raise _unseen(column.name, other, pd.Index([False, True]))
        return column.plain().astype(bool)
    if fitted.dtype.kind == "f":
        return column.finite("a covariate")
    if fitted.dtype != "category":
        return column.plain().astype(int) if column.kind == "bool" else column.plain()
    values, known = column.plain().astype(object), fitted.cat.categories
    if (codes := known.get_indexer(values)).min() < 0:
        raise _unseen(column.name, values[codes < 0].unique(), known)
    return pd.Series(pd.Categorical.from_codes(codes, dtype=fitted.dtype))


def _check_stateless(design: Design, builders: Iterable[Any]) -> None:
    """A transform such as I(x - x.mean()) would learn again from new rows, and be wrong in silence."""
    for builder in builders:
        if not isinstance(builder, Matrix | Expression) or builder.is_stateless:
            continue
        whole = np.atleast_2d(builder.build(design.frame))
        orders = [design.frame[name].argsort().to_numpy() for name in builder.variables]
        for rows in (
            np.arange(len(whole.T))[::-2],
            *(end for order in orders for end in (order[:2], order[-2:])),
        ):
            part = builder.build(design.frame.iloc[rows].reset_index(drop=True))
            if (
                wrong := np.abs(part - whole[:, rows]).max(axis=1)
                > 1e-8 * np.abs(whole).max(axis=1)
            ).any():
                name = (
                    builder.names[wrong.argmax()] if isinstance(builder, Matrix) else builder.name
                )
                raise ModelError(
                    f"{name!r} depends on which other rows are present, so it cannot be computed for new data. "
                    "Use center() or scale(), or compute it as a column and fit again."
                )
        builder.is_stateless = True


def _as_text(labels: pd.Index) -> pd.Index:
    texts = [
        labels.get_level_values(k).astype(str).str.strip().str.lower()
        for k in range(labels.nlevels)
    ]
    return pd.MultiIndex.from_arrays(texts)


def _codes(factor: Factor, rows: Rows, allow_new: bool) -> tuple[Array, Factor]:
    codes, own = factor.locate(rows.columns)
    if not len(unseen := own.labels[np.unique(own.codes[codes < 0])]):
        return codes, own
    if (alike := _as_text(unseen).isin(_as_text(factor.labels))).any():
        raise DataError(
            f"{factor.name} {listing(unseen[alike])} differs from a fitted label only in its type, case or spaces. "
            "Write it as in the fitted data."
        )
    if not allow_new:
        raise DataError(
            f"{factor.name} {listing(unseen)} is not in the fitted data. Pass "
            "new_subjects=True to give it the population's prediction, or use level='population'."
        )
    return codes, own


def _levels(factor: Factor | None, rows: Rows) -> Array:
    if factor is None or factor.columns[0] not in rows.columns:
        return np.zeros(len(rows), int)
    codes, own = factor.locate(rows.columns)
    if codes.min() < 0:
        raise _unseen(factor.name, own.labels[np.unique(own.codes[codes < 0])], factor.labels)
    return codes


def _check_nesting(factors: Sequence[tuple[Factor, Array]]) -> None:
    for (inner, codes), (outer, around) in pairwise(
        sorted(factors, key=lambda pair: -len(pair[0]))
    ):
        parent = np.empty(len(inner), int)
        parent[inner.codes] = outer.codes
        if (moved := (codes >= 0) & (parent[codes] != around)).any():
            raise DataError(
                f"{inner.name} {inner.label(codes[moved.argmax()])!r} belonged to another {outer.name} in the fitted "
                "data. Correct the new data, or give it a new label."
            )


def _fixed_columns(
    design: Design, frame: pd.DataFrame, row: Array, response: Array
) -> tuple[Array, Array]:
    """The kept columns, and how far each value strays from the relations that made the others aliased."""
    stack = design.blueprint.fixed
    _check_stateless(design, chain(stack.builders, *design.blueprint.offsets))
    X = stack.build(frame, row, response)
    if stack.kept is None or design.aliases is None:
        return X, np.zeros((0, len(row)))
    gap = X[~stack.kept] - design.aliases.T @ X[stack.kept]
    size = np.abs(X[~stack.kept]) + np.abs(design.aliases.T) @ np.abs(X[stack.kept])
    return X[stack.kept], np.where(np.abs(gap) > 1e-6 * size + 1e-12 * np.abs(X).max(), gap, 0)


def _occasions(design: Design, rows: Rows, needs: Needs, row: Array, response: Array) -> Occasions:
    """Blocks that the fit has seen keep their numbers, and others are numbered after them."""
    fitted, clock = design.problem.occasions, design.clock
    block, time = fitted.block[-1] + 1 + np.arange(len(rows)), np.zeros(len(rows))
    if clock is not None and (needs.serial or needs.errors):
        if clock.kind == "rows":
            raise ModelError(
                "Known gives no scale for new rows. Use simulate(), or ask for interval='confidence'."
            )
        seen, own = np.full(len(rows), -1), Factor(("row",), np.arange(len(rows)), rows.index)
        if needs.serial:
            seen, own = _codes(clock.blocks, rows, needs.new_subjects)
            numbers = np.empty(len(clock.blocks), int)
            numbers[design.by_value(clock.blocks.codes)] = fitted.block
            block = np.where(seen >= 0, numbers[seen], block[own.codes])
        if design.options.time is not None:
            time = clock.read(rows.columns[design.options.time], own, seen)
        else:
            time = fitted.time.max() + 1 + np.arange(len(rows))
    cell = _levels(design.levels, rows)[row] * len(design.responses) + response
    return Occasions(cell, row, block[row], time[row])


def encode(design: Design, rows: Rows, needs: Needs) -> Targets:
    """Every response of every row, row by row."""
    problem, scope, r = design.problem, design.blueprint.scope, len(design.responses)
    row, response = np.divmod(np.arange(len(rows) * r), r)
    present = [name for name in design.frame if scope.columns[name] in rows.columns]
    frame = pd.DataFrame(
        {
            name: _like_fitted(rows.columns[scope.columns[name]], design.frame[name])
            for name in present
        },
        index=pd.RangeIndex(len(rows)),
    )
    unit = problem.units.responses[response]
    X, inestimable = _fixed_columns(design, frame, row, response)
    strangers: list[Term | None] = []
    terms, located = [], []
    for label, term, transform in zip(
        design.terms, problem.terms, problem.units.random, strict=True
    ):
        codes, own = np.full(len(rows), -1), np.arange(len(rows))
        Z = np.zeros((term.width, len(row)))
        if label.factor is None or needs.subjects or needs.errors:
            _check_stateless(design, label.stack.builders)
            Z = label.stack.build(frame, row, response)[
                slice(None) if label.stack.kept is None else label.stack.kept
            ]
        if label.factor is not None and needs.subjects:
            codes, found = _codes(label.factor, rows, needs.new_subjects)
            own = found.codes
            located.append((label.factor, codes))
        new = Term(Z / unit, None, term.blocks).times(transform)
        if label.factor is None:
            terms.append(new)
            strangers.append(None)
            continue
        seen = Term(
            new.Z * (codes >= 0)[row],
            Grouping(np.maximum(codes, 0)[row], term.n_levels),
            term.blocks,
        )
        terms.append(seen.spelled_out() if term.grouping is None else seen)
        strangers.append(
            Term(new.Z * (codes < 0)[row], Grouping(own[row], own.max() + 1), term.blocks)
        )

    subject, owner, known = np.full(len(rows), -1), np.arange(len(rows)), design.hierarchy.subject
    if known is not None and needs.subjects and all(name in rows.columns for name in known.columns):
        subject, found = _codes(known, rows, needs.new_subjects)
        owner = found.codes
        _check_nesting([*located, (known, subject)])
    weights = design.weights(rows) if design.options.weights in rows.columns else None
    return Targets(
        X=problem.units.fixed.T @ X / unit,
        terms=tuple(terms),
        strangers=tuple(strangers),
        subject=subject[row],
        owner=owner[row],
        shape_group=_levels(design.nu_levels, rows)[row],
        occasions=_occasions(design, rows, needs, row, response),
        root_weight=np.ones(len(row)) if weights is None else np.sqrt(weights)[row],
        unit=unit,
        base=problem.units.origin @ X + design.blueprint.offset(frame, row, response),
        inestimable=inestimable,
    )


def estimable(targets: Targets, quiet: bool = False) -> Array:
    """1 where a value is estimable and NaN where it is not, with a warning."""
    if (lost := np.abs(targets.inestimable).max(axis=0, initial=0) > 1e-10).any() and not quiet:
        warn(
            f"{lost.sum()} of the results rest on a column that was dropped as aliased, and are given as NaN."
        )
    return np.where(lost, np.nan, 1.0)


def gaps(design: Design) -> tuple[Targets, Rows, Array]:
    """The missing responses of rows whose other values are there: the targets, those rows, and their responses."""
    rows, extra = design.rows, design.unanswered
    r, timed = len(design.responses), design.clock is not None and bool(len(extra))
    needs = Needs(subjects=True, serial=timed, new_subjects=True)
    if len(extra):
        columns = {
            name: replace(
                column,
                values=pd.concat([column.values, extra.columns[name].values], ignore_index=True),
            )
            for name, column in rows.columns.items()
        }
        assert rows.places is not None and extra.places is not None
        rows = Rows(
            columns, rows.index.append(extra.index), np.concatenate([rows.places, extra.places])
        )
    y = np.hstack([design.y, np.full((r, len(extra)), np.nan)]).T
    targets, fitted = encode(design, rows, needs), design.problem.occasions
    # A fitted row keeps its place, so that its observed responses inform its missing ones.
    first = np.empty(len(design.rows), int)
    first[design.value_rows] = np.arange(len(fitted.row))
    own, first = slice(0, len(first) * r), np.repeat(first, r)
    targets.occasions.block[own], targets.occasions.time[own] = (
        fitted.block[first],
        fitted.time[first],
    )
    if design.problem.nested:
        targets.subject[own] = design.problem.subjects.codes[first]
    return targets.take(np.flatnonzero(np.isnan(y))), rows, y
