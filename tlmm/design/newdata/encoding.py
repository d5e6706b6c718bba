"""Codes new rows exactly as the fitted ones were coded."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from tlmm.covariance.error_model import Occasions
from tlmm.covariance.variance_function import FittedCovariates
from tlmm.data.factors import Factor
from tlmm.data.source import Source
from tlmm.design.checks.stability import check_stateless
from tlmm.design.covariance.coordinates import fitted_row_at, read_coordinates
from tlmm.design.covariance.error_terms import read_weights
from tlmm.design.covariance.variance_formula import has_skewed_errors
from tlmm.design.design import Design
from tlmm.design.newdata.matching import check_nesting, fitted_codes, known_codes, like_fitted
from tlmm.design.newdata.targets import Targets
from tlmm.design.random_terms import TermLabels
from tlmm.design.row_selection import Rows
from tlmm.errors import DataError, ModelError, listing, warn
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Grouping, Term

_BATCH = 3_000_000  # entries of the new rows' design matrices held at once


@dataclass(frozen=True)
class Needs:
    """What a prediction uses besides the fixed effects and the smooths.

    Attributes
    ----------
    subjects
        The random effects of the rows' own levels.
    errors
        The scale of a new row's error.
    serial
        The correlation of that error with the fitted ones.
    new_subjects
        Whether levels that the fit has not seen are allowed.
    left_out
        The grouping factors whose effects are not used, although `subjects` is true.
    """

    subjects: bool = False
    errors: bool = False
    serial: bool = False
    new_subjects: bool = False
    left_out: frozenset[str] = frozenset()

    def uses(self, factor: Factor) -> bool:
        return self.subjects and factor.name not in self.left_out

    def columns(self, design: Design) -> list[Hashable]:
        blueprint = design.blueprint
        options = design.options
        variables = (
            blueprint.variables if self.subjects or self.errors else blueprint.population_variables
        )
        names = [blueprint.scope.columns[name] for name in variables]
        if self.subjects:
            used = [term.factor for term in design.terms if term.factor and self.uses(term.factor)]
            names += [name for factor in used for name in factor.columns]
            if self.serial or self.errors:
                names += options.group_columns
        if self.errors or self.serial:
            names += [options.variance_by, options.weights, options.time]
            names.append(options.correlation_by)
            names += design.variance_columns
        if self.serial:
            names += options.coordinates
        all_fitted = (
            self.subjects and not self.new_subjects and design.hierarchy.subject is not None
        )
        if self.errors and not all_fitted:
            names.append(options.nu_by)
        return [name for name in dict.fromkeys(names) if name is not None]


def read_rows(design: Design, data: Any, needs: Needs) -> tuple[Rows, Array]:
    """The rows that have every needed value, and which of the data's rows they are."""
    source = Source(data)
    names = needs.columns(design)
    absent = [name for name in names if name not in source.names]
    if absent:
        advice = "Add the columns." if len(absent) > 1 else "Add the column."
        of_population = replace(needs, subjects=False, serial=False)
        if needs.subjects and not set(absent) & set(of_population.columns(design)):
            advice += " For a prediction that needs no subject, pass level='population'."
        elif design.options.weights in absent:
            advice += f" For a row of ordinary precision, {design.options.weights!r} is 1."
        raise DataError(f"The new data lack {listing(absent)}. {advice}")
    rows = Rows(source.read(names), source.index)
    complete = rows.complete(names)
    if not complete.any():
        raise DataError(f"No row of the new data has all of {listing(names)}. Fill the gaps.")
    return rows, complete


def _fixed_columns(
    design: Design, frame: pd.DataFrame, row: Array, response: Array
) -> tuple[Array, Array]:
    """The kept columns, and how far each value strays from the relations that alias the others."""
    stack = design.blueprint.fixed
    check_stateless(design.frame, chain(stack.builders, *design.blueprint.offsets))
    X = stack.build(frame, row, response)
    if stack.kept is None or design.aliases is None:
        return X, np.zeros((0, len(row)))
    kept = X[stack.kept]
    dropped = X[~stack.kept]
    gap = dropped - design.aliases.T @ kept
    size = np.abs(dropped) + np.abs(design.aliases.T) @ np.abs(kept)
    rounding = 1e-6 * size + 1e-12 * np.abs(X).max()
    return kept, np.where(np.abs(gap) > rounding, gap, 0)


def _strata(design: Design, rows: Rows, seen: Array) -> Array | None:
    """The rows' levels of the structure's `by`. A fitted block, in `seen`, must keep its own."""
    clock = design.clock
    if clock is None or clock.strata is None:
        return None
    strata = known_codes(clock.strata, rows)
    of_block = np.empty(len(clock.blocks), int)
    of_block[clock.blocks.codes] = clock.strata.codes
    moved = (seen >= 0) & (of_block[seen] != strata)
    if moved.any():
        raise DataError(
            f"{clock.blocks.name} {clock.blocks.label(seen[moved.argmax()])!r} had another "
            f"{clock.strata.name} in the fitted data. Correct the new data, or give it a new label."
        )
    return strata


def _placed(design: Design, rows: Rows, seen: Array, occasions: Occasions) -> Occasions:
    """Adds the stratum and the coordinates, which are zero where the prediction needs none."""
    row = occasions.row
    strata = _strata(design, rows, seen)
    if strata is not None:
        occasions = replace(occasions, stratum=strata[row])
    names = design.options.coordinates
    if not names:
        return occasions
    if not all(name in rows.columns for name in names):
        return replace(occasions, coordinates=np.zeros((len(names), len(row))))
    assert design.clock is not None and design.times is not None
    coordinates = read_coordinates(design.clock.structure, rows)
    repeated = fitted_row_at(design.clock, coordinates, seen)[row]
    time = np.where(repeated >= 0, design.times[repeated], occasions.time)
    return replace(occasions, time=time, coordinates=coordinates[:, row])


def _occasions(design: Design, rows: Rows, needs: Needs, row: Array, response: Array) -> Occasions:
    """Blocks that the fit has seen keep their numbers, and others are numbered after them."""
    fitted = design.problem.occasions
    clock = design.clock
    block = fitted.block[-1] + 1 + np.arange(len(rows))
    time = np.zeros(len(rows))
    seen = np.full(len(rows), -1)
    if clock is not None and (needs.serial or needs.errors):
        if clock.kind == "rows":
            raise ModelError(
                "Known gives no scale for new rows. Use simulate(), or ask for "
                "interval='confidence'."
            )
        single_rows = Factor(("row",), np.arange(len(rows)), rows.index)
        if needs.serial:
            seen, single_rows = fitted_codes(clock.blocks, rows, needs.new_subjects)
            numbers = np.empty(len(clock.blocks), int)
            numbers[design.by_value(clock.blocks.codes)] = fitted.block
            block = np.where(seen >= 0, numbers[seen], block[single_rows.codes])
        if design.options.time is not None:
            time = clock.read(rows.columns[design.options.time], single_rows, seen)
        else:
            time = fitted.time.max() + 1 + np.arange(len(rows))
    cell = known_codes(design.levels, rows)[row] * len(design.responses) + response
    return _placed(design, rows, seen, Occasions(cell, row, block[row], time[row]))


def _effect_columns(
    design: Design, label: TermLabels, frame: pd.DataFrame, row: Array, response: Array
) -> Array:
    check_stateless(design.frame, label.stack.builders)
    Z = label.stack.build(frame, row, response)
    return Z if label.stack.kept is None else Z[label.stack.kept]


def _split_term(new: Term, fitted: Term, codes: Array, new_codes: Array) -> tuple[Term, Term]:
    """A term's part at fitted levels, and its part at new ones, where `codes` are -1."""
    seen_grouping = Grouping(np.maximum(codes, 0), fitted.n_levels)
    seen = Term(new.Z * (codes >= 0), seen_grouping, fitted.blocks)
    if fitted.grouping is None:
        seen = seen.spelled_out()
    unseen = Term(new.Z * (codes < 0), Grouping(new_codes, new_codes.max() + 1), fitted.blocks)
    return seen, unseen


def with_covariates(design: Design, rows: Rows, targets: Targets) -> Targets:
    """The targets with the covariates of the variance formula, or the way to them from fitted()."""
    formula = design.variance
    if formula is None:
        return targets
    check_stateless(formula.sample, [formula.matrix])
    predictors = {
        name: like_fitted(rows.columns[column], formula.frame[name])
        for name, column in formula.variables.items()
    }
    frame = pd.DataFrame(predictors, index=pd.RangeIndex(len(rows)))
    build = partial(formula.build, frame, rows.index)
    units = design.problem.errors.covariate_units
    row = targets.occasions.row
    if formula.uses_fitted:
        of_population = has_skewed_errors(design.problem)
        follower = FittedCovariates(build, units, row, targets.base, targets.unit, of_population)
        return replace(targets, fitted_covariates=follower)
    return targets.with_covariates(units.standardise(build(row)))


def encode(design: Design, rows: Rows, needs: Needs) -> Targets:
    """Every response of every row, row by row."""
    design.checksums.check()
    problem = design.problem
    named = design.blueprint.scope.columns
    n_responses = len(design.responses)
    row, response = np.divmod(np.arange(len(rows) * n_responses), n_responses)
    predictors = {
        name: like_fitted(rows.columns[named[name]], design.frame[name])
        for name in design.frame
        if named[name] in rows.columns
    }
    frame = pd.DataFrame(predictors, index=pd.RangeIndex(len(rows)))
    unit = problem.units.responses[response]
    X, inestimable = _fixed_columns(design, frame, row, response)

    # Until it is looked up, each row has a new level of its own.
    all_new = np.full(len(rows), -1)
    each_alone = np.arange(len(rows))
    terms = []
    unseen_terms: list[Term | None] = []
    located = []
    for label, term, transform in zip(
        design.terms, problem.terms, problem.units.random, strict=True
    ):
        if label.factor is None or needs.uses(label.factor) or needs.errors:
            Z = _effect_columns(design, label, frame, row, response)
        else:
            Z = np.zeros((term.width, len(row)))
        new = Term(Z / unit, None, term.blocks).times(transform)
        if label.factor is None:
            terms.append(new)
            unseen_terms.append(None)
            continue
        codes, new_codes = all_new, each_alone
        if needs.uses(label.factor):
            codes, new_levels = fitted_codes(label.factor, rows, needs.new_subjects)
            new_codes = new_levels.codes
            located.append((label.factor, codes))
        seen, unseen = _split_term(new, term, codes[row], new_codes[row])
        terms.append(seen)
        unseen_terms.append(unseen)

    subject, owner = all_new, each_alone
    known = design.hierarchy.subject
    if known is not None and needs.subjects and all(name in rows.columns for name in known.columns):
        subject, new_levels = fitted_codes(known, rows, needs.new_subjects)
        owner = new_levels.codes
        check_nesting([*located, (known, subject)])
    weights = None
    if design.options.weights in rows.columns:
        weights = read_weights(rows, design.options.weights)
    targets = Targets(
        X=problem.units.fixed.T @ X / unit,
        terms=tuple(terms),
        unseen_terms=tuple(unseen_terms),
        subject=subject[row],
        owner=owner[row],
        shape_group=known_codes(design.nu_levels, rows)[row],
        occasions=_occasions(design, rows, needs, row, response),
        root_weight=np.ones(len(row)) if weights is None else np.sqrt(weights)[row],
        unit=unit,
        base=problem.units.origin @ X + design.blueprint.offset(frame, row, response),
        inestimable=inestimable,
    )
    if design.variance is not None:  # until they are needed, its covariates are at their means
        targets = targets.with_covariates(np.zeros((len(design.variance_names), len(row))))
    return with_covariates(design, rows, targets) if needs.errors or needs.serial else targets


def estimable(targets: Targets, quiet: bool = False) -> Array:
    """1 where a value is estimable and NaN where it is not, with a warning."""
    lost = np.abs(targets.inestimable).max(axis=0, initial=0) > 1e-10
    if not quiet:
        warn_of_inestimable(int(lost.sum()))
    return np.where(lost, np.nan, 1.0)


def warn_of_inestimable(count: int) -> None:
    if count:
        warn(
            f"{count} of the results rest on a column that was dropped as aliased, and are given "
            "as NaN."
        )


def in_batches(design: Design, rows: Rows, needs: Needs) -> Iterator[Targets]:
    """`encode` for some rows at a time, so that no design matrix of all the rows is held."""
    problem = design.problem
    width = 1 + len(problem.X) + sum(len(term.flat()) for term in problem.terms)
    size = max(_BATCH // (width * len(design.responses)), 100)
    if len(rows) <= size:
        yield encode(design, rows, needs)
        return
    batch = np.arange(len(rows)) // size
    for number in range(batch[-1] + 1):
        yield encode(design, rows.where(batch == number), needs)
