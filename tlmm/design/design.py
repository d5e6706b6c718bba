"""Joins a formula, data and options into a `Problem`, and keeps the labels that its results need."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from tlmm.covariance.errors import ErrorModel, Occasions
from tlmm.covariance.structure import Correlation, clock_of
from tlmm.data.columns import Column, Source
from tlmm.data.factors import Factor, factor_of
from tlmm.design import limits
from tlmm.design.grouping import arrange, check_factor
from tlmm.design.rows import Rows, settle
from tlmm.design.times import Clock, check_correlation, positions, start_clock
from tlmm.errors import DataError, ModelError, TlmmWarning, check_choice, listing, warn
from tlmm.families.options import AnyFamily, IndependentT, Normal, StudentT, check_family, tails_of
from tlmm.families.tails import Tails
from tlmm.formula.blueprint import Blueprint, Stack
from tlmm.formula.matrices import FUNCTIONS, Matrix
from tlmm.formula.scope import Scope
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.units import independent_columns, standardise, triangle
from tlmm.linalg.arrays import Array, is_constant_within, run_codes, upper_factor
from tlmm.linalg.terms import Grouping, Term


@dataclass(frozen=True)
class Options:
    family: AnyFamily
    correlation: Correlation | None = None
    groups: Hashable | None = None
    variance_by: Hashable | None = None
    weights: Hashable | None = None
    random_structure: str = "unstructured"
    response_structure: str = "unstructured"

    def __post_init__(self) -> None:
        check_family(self.family)
        check_choice("response_structure", self.response_structure, ("unstructured", "diagonal"))
        if self.correlation is not None:
            check_correlation(self.correlation)
        for option in ("groups", "variance_by", "weights", "nu_by", "time"):
            if not isinstance(value := getattr(self, option), Hashable):
                raise ModelError(
                    f"{option.removeprefix('nu_')} takes the name of a column, not a {type(value).__name__}. "
                    "Put the values in the data, and give the column's name."
                )

    @property
    def nu_by(self) -> Hashable | None:
        return self.family.by if isinstance(self.family, StudentT) else None

    @property
    def time(self) -> Hashable | None:
        return self.correlation.time if self.correlation else None

    @property
    def group_columns(self) -> tuple[Hashable, ...]:
        return (
            ()
            if self.groups is None
            else self.groups
            if isinstance(self.groups, tuple)
            else (self.groups,)
        )

    @property
    def columns(self) -> list[Hashable]:
        named = (*self.group_columns, self.variance_by, self.weights, self.nu_by, self.time)
        return [name for name in named if name is not None]


@dataclass(eq=False)
class TermLabels:
    """A random term's names. A smooth has no `factor`."""

    name: str
    stack: Stack
    factor: Factor | None
    order: Array | slice = field(
        default_factory=lambda: slice(None)
    )  # puts the levels in their labels' order

    @property
    def columns(self) -> list[str]:
        return self.stack.names if self.factor is not None else ["penalised"]


class Design:
    """The problem has one value for each observed response of each row: `row` and `response` say which."""

    def __init__(
        self, formula: str | Sequence[str], data: Any, options: Options, caller: Mapping[str, Any]
    ) -> None:
        self.formula, self.source = formula, (source := Source(data))
        scope = Scope(source.names, len(source.index), caller, list(FUNCTIONS))
        with scope.naming_odd_columns(formula):
            self.options, self.blueprint = (
                options,
                Blueprint(formula, scope, options.random_structure),
            )
        scope.close()
        self.responses = self.blueprint.names
        if options.response_structure == "diagonal" and len(self.responses) == 1:
            raise ModelError("response_structure='diagonal' needs several responses. Leave it out.")
        labelling = [name for part in self.blueprint.random for name in part.columns]
        everything, self.rows, self.unanswered, self.y = settle(
            source, self.blueprint, labelling + options.columns
        )
        self.n_dropped = len(everything) - len(self.rows)
        columns = self.rows.columns
        self.frame = pd.DataFrame(
            {
                name: columns[scope.columns[name]].predictor(name in scope.as_factor)
                for name in self.blueprint.variables
            },
            index=pd.RangeIndex(len(self.rows)),
            copy=False,
        )
        predictors = {scope.columns[name] for name in self.frame}
        for name in dict.fromkeys(
            [*labelling, *options.group_columns, options.variance_by, options.nu_by]
        ):
            if (
                name is not None
                and name not in predictors
                and columns[name].kind in ("text", "category")
            ):
                columns[name].warn_of_twins()

        factors = [factor_of(columns, part.columns) for part in self.blueprint.random]
        for factor in factors:
            check_factor(factor)
        groups = factor_of(columns, options.group_columns) if options.group_columns else None
        self.hierarchy = arrange(
            factors, groups, bool(self.blueprint.smooths), options.correlation is not None
        )
        self.levels, self.nu_levels = (
            self._few_levels("variance_by", options.variance_by),
            self._few_levels("by", options.nu_by),
        )
        self._check_family()
        self.clock: Clock | None = None
        errors, self.times = self._error_model(everything)
        order = self.hierarchy.order(self.times)
        self.row, self.response = self._values(order)
        self.problem = self._problem(factors, order, errors)
        limits.check_problem(self.problem, [term.name for term in self.terms])

    @property
    def fixed_names(self) -> list[str]:
        return self.blueprint.fixed.names

    @property
    def value_rows(self) -> Array:
        return np.arange(len(self.rows)) if self.row is None else self.row

    @property
    def subject_labels(self) -> pd.Index:
        return self.rows.index if self.hierarchy.subject is None else self.hierarchy.subject.labels

    @property
    def has_idle_groups(self) -> bool:
        """Whether `groups` names a subject whose rows nothing correlates."""
        return (
            self.options.groups is not None and not self.terms and self.options.correlation is None
        )

    def with_correlation(self, correlation: Correlation) -> "Design":
        """The same model and rows with correlated errors, whose times may be a column not used so far."""
        columns = {name: column.values for name, column in self.rows.columns.items()}
        if correlation.time not in columns:
            columns[correlation.time] = self.other_column(correlation.time).values
            if columns[correlation.time].isna().any():
                raise DataError(
                    f"{correlation.time!r} is missing in some fitted rows. Drop them, and fit again."
                )
        data = pd.DataFrame(columns)
        for name, column in self.rows.columns.items():
            data[name] = data[name].astype(object) if column.kind == "text" else data[name]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TlmmWarning)  # the first fit gave them all
            return Design(
                self.formula,
                data,
                replace(self.options, correlation=correlation),
                self.blueprint.scope.objects,
            )

    def other_column(self, name: Hashable) -> Column:
        """Any column of the data, at the fitted rows."""
        return self.rows.columns.get(name) or self.source.read([name])[name].take(self.rows.places)

    def by_value(self, values: Array) -> Array:
        return values if self.row is None else values[self.row]

    def _few_levels(self, option: str, name: Hashable | None) -> Factor | None:
        if name is None:
            return None
        limits.check_levels(option, factor := factor_of(self.rows.columns, [name]))
        return factor

    def _check_family(self) -> None:
        family, subject = self.options.family, self.hierarchy.subject
        if not self.hierarchy.nested and len(self.responses) > 1:
            raise ModelError(
                "Several responses need nested grouping factors. Fit the responses one at a time."
            )
        if isinstance(family, IndependentT):
            if family.nu_random != np.inf and not (self.blueprint.random or self.blueprint.smooths):
                raise ModelError(
                    "nu_random needs a random term or a smooth in the formula. Leave it out."
                )
        elif not isinstance(family, Normal) and (
            not self.hierarchy.nested or (subject is not None and len(subject) < 2)
        ):
            reason = (
                "one subject"
                if subject
                else "smooth terms"
                if self.blueprint.smooths
                else "crossed factors"
            )
            raise ModelError(
                f"With {reason} there are no independent subjects, and one weight for all the data would not be "
                "robust. Use family=tlmm.IndependentT(), which weights each row, or tlmm.Normal()."
            )
        if (
            self.nu_levels is not None
            and subject is not None
            and not is_constant_within(self.nu_levels.codes, subject.codes)
        ):
            changing = (
                pd.Series(self.nu_levels.codes).groupby(subject.codes).nunique().to_numpy() > 1
            )
            raise DataError(
                f"{self.nu_levels.name!r} changes within {subject.name} {listing(subject.labels[changing])}, but a "
                "subject has one nu. Correct the data, or choose a column for by= that is constant within subjects."
            )

    def _error_model(self, everything: Rows) -> tuple[ErrorModel, Array | None]:
        options, blocks = self.options, self.hierarchy.blocks
        shape = (
            len(self.responses),
            len(self.levels) if self.levels else 1,
            options.response_structure != "diagonal",
        )
        if options.correlation is None or blocks is None:
            return ErrorModel(*shape), None
        places = sizes = np.arange(0)
        if clock_of(options.correlation) == "rows":
            codes = np.full(len(everything), -1)
            labelled = everything.complete(blocks.columns)
            codes[labelled] = blocks.locate(everything.where(labelled).columns)[0]
            places = positions(codes)[slice(None) if self.rows.places is None else self.rows.places]
            sizes = np.bincount(codes[codes >= 0])
        column = None if options.time is None else self.rows.columns[options.time]
        self.clock, times, axis = start_clock(options.correlation, blocks, column, (places, sizes))
        return ErrorModel(*shape, options.correlation, axis), times

    def _values(self, order: Array | None) -> tuple[Array | None, Array]:
        if len(self.responses) == 1:
            return order, np.broadcast_to(0, len(self.rows))
        order = np.arange(len(self.rows)) if order is None else order
        place, response = np.nonzero(~np.isnan(self.y.T[order]))
        return order[place], response

    def _columns(self, stack: Stack, where: str | None = None) -> tuple[Array, Array]:
        """A stack's columns without the aliased, and the triangular factor of all. `where` names a random term."""
        columns = stack.build(self.frame, self.row, self.response)
        upper, kept = triangle(columns), np.ones(len(columns), bool)
        labels = (
            np.zeros(len(columns)) if where is None else stack.labelled(range(len(stack.pieces)))
        )
        for piece in np.unique(labels):
            own = upper if labels.max() == 0 else upper_factor(upper[:, labels == piece])
            kept[labels == piece] = independent_columns(own)
        if kept.all():
            return columns, upper
        dropped = [name for name, keep in zip(stack.all_names, kept, strict=True) if not keep]
        place = "" if where is None else f" from the random term on {where!r}"
        warn(
            f"Dropped {listing(dropped, 12)}{place}: aliased, that is, zero or a combination of earlier columns."
        )
        stack.kept = kept
        return columns[kept], upper

    def _terms(self, factors: list[Factor], order: Array | None) -> list[Term]:
        self.terms: list[TermLabels] = []
        terms, blocks, nested = [], self.hierarchy.blocks, self.hierarchy.nested
        pairs = list(zip(self.blueprint.random, factors, strict=True))
        for part, original in sorted(pairs, key=lambda pair: -len(pair[1])):
            factor, places = original, np.empty(len(original), int)
            if nested and order is not None:
                factor = original.renumbered(order)
            places[original.codes] = factor.codes
            matrices = [matrix for _, matrix in part.stack.pieces if isinstance(matrix, Matrix)]
            limits.check_effects(
                factor.name, sum(matrix.least_width(self.frame) for matrix in matrices)
            )
            Z = self._columns(part.stack, factor.name)[0]
            limits.check_effects(factor.name, len(Z))
            if repeated := [name for name in part.stack.names if part.stack.names.count(name) > 1]:
                raise ModelError(
                    f"{repeated[0]!r} appears in two random terms on {factor.name!r}. Keep it in one: "
                    f"write (0 + x | {factor.name}) for a slope without an intercept."
                )
            grouping = Grouping(self.by_value(factor.codes), len(factor))
            terms.append(Term(Z, grouping, part.blocks(self.options.random_structure)))
            self.terms.append(TermLabels(factor.name, part.stack, factor, places))
        if nested:
            return terms
        curves = [curve for smooth in self.blueprint.smooths for curve in smooth.curves(self.frame)]
        # Whitening mixes the rows of a block, so a factor that changes within one needs a column for each level.
        mixed = [
            blocks is not None and label.factor is not None and not blocks.is_within(label.factor)
            for label in self.terms
        ]
        sizes = [
            (label.name, term.width * term.n_levels)
            for label, term in zip(self.terms, terms, strict=True)
        ]
        full = sum(len(curve.basis.knots) + 2 for curve in curves) + sum(
            size for (_, size), mix in zip(sizes, mixed, strict=True) if mix
        )
        limits.check_crossed(
            [size for size, mix in zip(sizes, mixed, strict=True) if not mix],
            full,
            len(self.response),
        )
        terms = [
            term.spelled_out() if mix else term for term, mix in zip(terms, mixed, strict=True)
        ]
        for curve in curves:
            self.terms.append(TermLabels(curve.names[0], Stack(self.responses, [(0, curve)]), None))
            terms.append(
                Term(
                    self.terms[-1].stack.build(self.frame, self.row, self.response),
                    None,
                    (np.zeros(1, int),),
                )
            )
        return terms

    def weights(self, rows: Rows) -> Array | None:
        if self.options.weights is None:
            return None
        weights = rows.columns[self.options.weights].finite("a weight").to_numpy()
        if (bad := weights <= 0).any():
            raise DataError(
                f"The weights in {self.options.weights!r} must be positive, but row {rows.index[bad.argmax()]} has "
                f"{weights[bad.argmax()]:g}. To leave a row out, remove it or set its weight to missing."
            )
        return weights

    def _tails(self, subjects: Grouping) -> Tails:
        if self.nu_levels is None:
            return tails_of(self.options.family, [], None)
        group = np.empty(subjects.count, int)
        group[subjects.codes] = self.by_value(self.nu_levels.codes)
        return tails_of(self.options.family, self.nu_levels.labels.tolist(), group)

    def _problem(self, factors: list[Factor], order: Array | None, errors: ErrorModel) -> Problem:
        hierarchy, count, r = self.hierarchy, len(self.response), len(self.responses)
        X, upper = self._columns(self.blueprint.fixed)
        kept = self.blueprint.fixed.kept
        # Each dropped column as a combination of the kept ones: what tells which predictions are estimable.
        self.aliases = (
            None
            if kept is None
            else np.linalg.lstsq(upper[:, kept], upper[:, ~kept], rcond=1e-15)[0]
        )
        terms, weights = self._terms(factors, order), self.weights(self.rows)
        y = self.by_value(self.y[0]) if r == 1 else self.y[self.response, self.row]
        y = y - self.blueprint.offset(self.frame, self.row, self.response)
        y, X, standardised, multiplier, units = standardise(
            y,
            X,
            upper if kept is None else None,
            terms,
            None if weights is None else self.by_value(weights),
            self.response,
            r,
        )
        row = np.arange(count) if r == 1 else run_codes(self.value_rows)
        occasions = Occasions(
            cell=self.response
            if self.levels is None
            else self.by_value(self.levels.codes) * r + self.response,
            row=row,
            block=row
            if hierarchy.blocks is None
            else run_codes(self.by_value(hierarchy.blocks.codes)),
            time=np.broadcast_to(0.0, count) if self.times is None else self.by_value(self.times),
        )
        if hierarchy.subject is not None:
            subjects = Grouping(self.by_value(hierarchy.subject.codes), len(hierarchy.subject))
        else:
            subjects = (
                Grouping(row, len(self.rows))
                if hierarchy.nested
                else Grouping(np.zeros(count, int), 1)
            )
        tails = self._tails(subjects)
        return Problem(
            y,
            X,
            standardised,
            hierarchy.nested,
            subjects,
            occasions,
            errors,
            tails,
            units,
            multiplier,
        )
