"""Reads `variance=`, the formula for the log of the error scale, and builds its covariates."""

import re
from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from tlmm.covariance.variance_function import CovariateUnits, FittedCovariates
from tlmm.data.source import Source
from tlmm.design.checks import size_limits
from tlmm.design.row_selection import Rows
from tlmm.errors import DataError, FormulaError, ModelError, listing
from tlmm.fitting import estimation
from tlmm.formula.expressions import UndefinedValue
from tlmm.formula.functions import FUNCTIONS
from tlmm.formula.matrices import Matrix
from tlmm.formula.reading.parse import parse
from tlmm.formula.reading.scope import Caller, Scope
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.standardise import independent_columns, triangle
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import added_by_groups

_FITTED = "fitted()"  # it travels as a column of this name
_FITTED_CALL = re.compile(r"(?<![\w.`])fitted\(\s*\)")


def _plain(text: str) -> str:
    return text.replace(f"`{_FITTED}`", _FITTED)


def _terms(text: str) -> str:
    parsed = parse(f"variance ~ {text.strip().removeprefix('~')}")
    if parsed.bars or parsed.smooths or parsed.offsets:
        raise FormulaError(
            f"variance={text!r} can hold no random term, s() or offset(). For a curve use ns(), "
            "and for a known multiple of the scale use weights=."
        )
    return _FITTED_CALL.sub(f"`{_FITTED}`", parsed.fixed)


class VarianceFormula:
    """The terms of `variance=`.

    It has a scope of its own, so that a column may be a factor here and a number in the mean.

    Attributes
    ----------
    text
        As the user gave it.
    scope, matrix
        What its names stand for, and the builder of its columns. The first is the intercept.
    variables
        The data's column for each identifier that it uses.
    frame
        Those at the fitted rows, once `attach` has seen them.
    sample
        What the matrix was first built from: `frame`, with any fitted values.
    """

    frame: pd.DataFrame
    sample: pd.DataFrame

    def __init__(self, text: str, source: Source, caller: Caller) -> None:
        self.text = text
        self.scope = Scope([*source.names, _FITTED], len(source.index), caller, list(FUNCTIONS))
        with self.scope.naming_odd_columns(_FITTED_CALL.sub("", text)):
            self.matrix = Matrix(_terms(text), self.scope)
        self.scope.close()
        named = {name: self.scope.columns[name] for name in self.matrix.variables}
        if not named:
            raise FormulaError(f"variance={text!r} has no terms. Name a column, or leave it out.")
        self.variables = {name: column for name, column in named.items() if column != _FITTED}
        self._fitted_identifiers = [name for name in named if name not in self.variables]

    @property
    def columns(self) -> list[Hashable]:
        return list(dict.fromkeys(self.variables.values()))

    @property
    def uses_fitted(self) -> bool:
        return bool(self._fitted_identifiers)

    @property
    def names(self) -> list[str]:
        """Of the coefficients."""
        return [_plain(name) for name in self.matrix.names[1:]]

    def is_covariate(self, column: Hashable) -> bool:
        """Whether the column enters as a number, and not as a factor."""
        columns_used = [name for name in self.variables if self.variables[name] == column]
        return all(self.frame[name].dtype.kind == "f" for name in columns_used)

    def _predictors(self, rows: Rows) -> pd.DataFrame:
        predictors = {}
        for name, column_name in self.variables.items():
            column = rows.columns[column_name]
            if column.kind == "date" and self.scope.as_time.get(name):
                predictors[name] = column.values
            else:
                predictors[name] = column.predictor(name in self.scope.as_factor)
        return pd.DataFrame(predictors, index=pd.RangeIndex(len(rows)))

    def _at_values(self, frame: pd.DataFrame, row: Array, fitted: Array | None) -> pd.DataFrame:
        values = frame.take(row).reset_index(drop=True)
        return values.assign(**dict.fromkeys(self._fitted_identifiers, fitted))

    def build(
        self, frame: pd.DataFrame, labels: pd.Index, row: Array, fitted: Array | None = None
    ) -> Array:
        """The covariates of the values at these rows of `frame`, whose rows have `labels`."""
        try:
            if self.uses_fitted:
                return self.matrix.build(self._at_values(frame, row, fitted))[1:]
            return self.matrix.build(frame)[1:, row]
        except UndefinedValue as error:
            remedy = "Change the transform, or remove such rows."
            if fitted is not None and _FITTED in error.name:
                remedy = "Write log(abs(fitted())) for a power of its size, or fitted() alone."
            if fitted is None:
                where = f"row {labels[error.first]}"
            else:
                where = f"row {labels[row[error.first]]}, fitted at {fitted[error.first]:g}"
            raise DataError(
                f"In variance=, {_plain(error.name)!r} is infinite or undefined at {where}, as the "
                f"log of a value that is not positive would be. {remedy}"
            ) from None

    def attach(self, problem: Problem, rows: Rows, row: Array, observed: Array) -> Problem:
        """The problem with this formula. Its values are at `row`, and `observed` by the user.

        fitted() starts from the fit of the problem as it is given.
        """
        self.frame = self.sample = self._predictors(rows)
        self._check_count(self.matrix.least_width(self.frame) - 1, least=-1)  # before any is built
        build = partial(self.build, self.frame, rows.index)
        fitted = None
        if self.uses_fitted:
            first = estimation.fit(problem)
            residuals = first.residuals
            if has_skewed_errors(problem):  # with one scale for all, their means can be far out
                first = first.normal or first
                residuals = first.residuals + added_by_groups(problem.terms, first.effects)
            fitted = observed - residuals / problem.multiplier
            self.sample = self._at_values(self.frame, row, fitted)
        covariates = build(row, fitted)
        self._check(problem, covariates)
        units = CovariateUnits.of(covariates)
        problem = problem.but(
            errors=replace(problem.errors, covariate_units=units),
            occasions=replace(problem.occasions, covariates=units.standardise(covariates)),
        )
        if not self.uses_fitted:
            return problem
        unit = 1 / problem.multiplier
        base = observed - unit * problem.y
        follower = FittedCovariates(build, units, row, base, unit, has_skewed_errors(problem))
        return problem.but(fitted_covariates=follower)

    def _check_count(self, count: int, least: int) -> None:
        if not least <= count <= size_limits.MOST_LEVELS:
            raise ModelError(
                f"variance={self.text!r} has {count} coefficients, and needs from 1 to "
                f"{size_limits.MOST_LEVELS}. Use columns that vary, and factors with a few levels."
            )

    def _check(self, problem: Problem, covariates: Array) -> None:
        if self.matrix.term_variables[0]:
            raise FormulaError(
                f"variance={self.text!r} must keep its intercept, which is error_scale. Remove the "
                "0 or the -1."
            )
        self._check_count(len(covariates), least=1)
        others = log_scale_slopes(problem)
        is_new = independent_columns(triangle(np.vstack([others, covariates])))[len(others) :]
        if not is_new.all():
            aliased = [name for name, new in zip(self.names, is_new, strict=True) if not new]
            raise ModelError(
                f"In variance=, {listing(aliased)} cannot be told apart from the intercept, the "
                "earlier terms, variance_by or the scales of the correlation structure. Remove "
                "one or the other."
            )


def has_skewed_errors(problem: Problem) -> bool:
    return problem.tails.is_skewed and not problem.tails.weights_subjects


def log_scale_slopes(problem: Problem) -> Array:
    """The derivative of each value's log scale, in each error parameter that moves it."""
    errors = problem.errors
    theta = np.append(np.zeros(errors.serial_part.start), errors.serial_start)
    values = problem.occasions.in_sets(1)
    slopes = (errors.derivatives(theta, values) / errors.matrices(theta, values))[:, :, 0, 0]
    slopes = slopes.round(6)  # some are by finite differences
    return slopes[slopes.any(axis=1)]
