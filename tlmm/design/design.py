"""Runs the stages from a formula, data and options to a `Problem`, and keeps their labels."""

from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tlmm.covariance.structure import Correlation, is_ordered
from tlmm.covariance.structures.separable import SeparableAR
from tlmm.data.columns import Column
from tlmm.data.factors import Factor, factor_of
from tlmm.data.source import Source
from tlmm.design import censoring
from tlmm.design.assembly import assemble, fixed_columns, subjects_of
from tlmm.design.checks import size_limits, suspicions
from tlmm.design.checks.stability import Checksums
from tlmm.design.covariance.coordinates import Field
from tlmm.design.covariance.error_terms import (
    error_model,
    occasions_of,
    read_weights,
    with_structure,
)
from tlmm.design.covariance.variance_formula import VarianceFormula
from tlmm.design.family_choice import (
    check_constant_within,
    check_supported,
    lack_of_subjects,
    tails_for,
    unsuited_subjects,
)
from tlmm.design.grouping import arrange, check_factor
from tlmm.design.options import Options
from tlmm.design.random_terms import random_terms
from tlmm.design.reading import read_formula, read_plan
from tlmm.design.row_selection import Rows, predictor_frame, response_values, settle
from tlmm.design.value_order import lay_out
from tlmm.errors import DataError, ModelError, TlmmError, held_back
from tlmm.families.named_families import (
    NORMAL,
    AnyFamily,
    tails_of,
    when_censored,
)
from tlmm.formula.reading.scope import Caller
from tlmm.likelihood.support import Feature, Support, support_of
from tlmm.linalg.arrays import Array


class Design:
    """A model's numbers, and all that is needed to label them and to code new rows.

    It is built with normal tails, as the default family depends on it. `completed` then adds the
    family, the censoring and the variance formula.

    Attributes
    ----------
    formula, options
        As the user gave them, with the family and the variance formula of `completed`.
    source
        The caller's data.
    no_response
        For a planned study, whose data lack the response, the error that a fit would raise.
    blueprint
        The parsed formula, which builds the columns.
    variance
        The formula for the log of the error scale, or None.
    responses
        The responses' names.
    rows, unanswered
        The rows that are fitted, and those that lack only their responses.
    n_dropped
        How many of the caller's rows are not fitted.
    y
        The responses, (responses, rows), with NaN where one is missing.
    frame
        The predictors at the fitted rows, under their identifiers in the formula.
    hierarchy
        How the grouping factors relate.
    levels, nu_levels
        The factors of `variance_by` and of the family's `by`, or None.
    clock, times
        What reads the time column, and each row's time. None without a correlation.
    layout
        The row and the response of each of the problem's values.
    aliases
        Each aliased fixed column as a combination of the kept ones, or None.
    terms
        The labels of the problem's random terms, in their order.
    checksums
        Tell whether the user's own functions still give the fitted columns.
    problem
        The standardised arrays that the likelihood takes.
    """

    def __init__(
        self, formula: str | Sequence[str], data: Any, options: Options, caller: Caller
    ) -> None:
        self.formula = list(formula) if isinstance(formula, list | tuple) else formula
        self.options = options
        self.source = Source(data)
        self.no_response: TlmmError | None = None
        try:
            blueprint = read_formula(formula, self.source, options, caller)
        except DataError as error:
            self.no_response = error
            self.source, blueprint = read_plan(formula, self.source, options, caller)
        self.blueprint = blueprint
        self.responses = blueprint.names
        self.variance: VarianceFormula | None = None
        if options.variance is not None:
            self.variance = VarianceFormula(options.variance, self.source, caller)

        grouping_columns = [name for part in blueprint.random for name in part.columns]
        extra = grouping_columns + options.columns + self.variance_columns
        is_plan = self.no_response is not None
        everything, self.rows, self.unanswered, self.y = settle(
            self.source, blueprint, extra, is_plan
        )
        self.n_dropped = len(everything) - len(self.rows)
        self._warn_of_suspicions(everything, extra)
        self.frame = predictor_frame(self.rows, blueprint)
        self._warn_of_twin_labels(grouping_columns)
        self._arrange(everything)

    def _arrange(self, everything: Rows) -> None:
        """From the rows, `y` and `frame` to the problem."""
        options, blueprint, columns = self.options, self.blueprint, self.rows.columns
        factors = [factor_of(columns, part.columns) for part in blueprint.random]
        for factor in factors:
            check_factor(factor)
        groups = factor_of(columns, options.group_columns) if options.group_columns else None
        spans_terms = isinstance(options.correlation, SeparableAR)
        if options.coordinates and groups is None and (spans_terms or not factors):
            groups = Field.of(len(self.rows))
        self.hierarchy = hierarchy = arrange(
            factors, groups, bool(blueprint.smooths), options.correlation is not None, spans_terms
        )
        self.levels = self._few_levels("variance_by", options.variance_by)
        self.nu_levels = self._few_levels("by", options.nu_by)
        check_constant_within(self.nu_levels, self.hierarchy.subject, "nu")

        errors, self.clock, self.times = error_model(
            options, self.rows, everything, hierarchy.blocks, self.levels, len(self.responses)
        )
        self.layout = layout = lay_out(self.y, hierarchy.order(self.times))
        fixed = fixed_columns(blueprint.fixed, self.frame, layout)
        self.aliases = fixed.aliases
        terms, self.terms = random_terms(blueprint, factors, hierarchy, self.frame, layout)
        weights = read_weights(self.rows, options.weights)
        offset = blueprint.offset(self.frame, layout.row, layout.response)
        occasions = occasions_of(layout, hierarchy.blocks, self.levels, self.times)
        occasions = with_structure(occasions, layout, self.clock)
        subjects = subjects_of(hierarchy, layout, occasions)
        self.problem = self._plain_problem = assemble(
            layout.observed(self.y) - offset,
            fixed,
            terms,
            weights,
            layout,
            nested=hierarchy.nested,
            subjects=subjects,
            occasions=occasions,
            errors=errors,
            tails=NORMAL,
        )

    def with_values(self, y: Array) -> "Design":
        """A copy with other responses, which lack the same values. It is yet to be `completed`."""
        design = copy(self)
        design.y, design.no_response = y, None
        offset = self.blueprint.offset(self.frame, self.row, self.response)
        design.problem = self._plain_problem.with_response(self.layout.observed(y) - offset)
        design._plain_problem = design.problem
        return design

    def with_column(self, old: Hashable, new: Column, formula: str, name: str) -> "Design":
        """The same for a complete column in place of `old`, in the response that is then `name`."""
        blueprint, response = copy(self.blueprint), copy(self.blueprint.responses[0])
        scope = blueprint.scope = response.scope = copy(blueprint.scope)
        scope.columns = {key: new.name if one == old else one for key, one in scope.columns.items()}
        response.name, response.state = name, {}
        blueprint.responses, blueprint.names = [response], [name]
        others = {key: column for key, column in self.rows.columns.items() if key != old}
        rows = replace(self.rows, columns={new.name: new, **others})
        design = self.with_values(response_values(response, rows, np.ones(len(rows), bool))[None])
        design.formula, design.blueprint, design.responses = formula, blueprint, [name]
        design.rows = rows
        suspicions.warn_of_summary_rows(rows, [], [new.name])
        return design

    def with_rows(self, index: Array, labels: Mapping[Hashable, Array]) -> "Design":
        """For these rows, which may repeat, with new labels in some grouping columns.

        Transforms keep their centres and knots, so that the parameters keep their meaning.
        """
        design, rows = copy(self), self.rows.take(index)
        relabelled = {name: Column(name, "number", pd.Series(one)) for name, one in labels.items()}
        design.rows = replace(rows, columns=rows.columns | relabelled)
        design.y, design.frame = self.y[:, index], self.frame.iloc[index].reset_index(drop=True)
        with held_back():  # the first design gave them all
            design._arrange(design.rows)
            return design.completed(self.family, self.options.variance)

    def completed(self, family: AnyFamily, variance: str | None) -> "Design":
        """A copy with this family, and this variance formula in columns that the design has."""
        design = copy(self)
        design.options = replace(self.options, family=family, variance=variance)
        if variance == self.options.variance:
            design.variance = copy(self.variance)
        elif variance is not None:
            design.variance = VarianceFormula(variance, self.source, self.kept_objects)
        else:
            design.variance = None
        design._complete()
        return design

    def _complete(self) -> None:
        tails = tails_for(self.family, self.nu_levels, self.problem.subjects, self.layout)
        self.problem = self._plain_problem.but(tails=tails)
        check_supported(self.support, self.problem, self.options, self.lack_of_subjects)
        if self.options.censored is not None:
            self._censor()
        size_limits.check_problem(self.problem, [term.name for term in self.terms])
        stacks = [self.blueprint.fixed, *(term.stack for term in self.terms)]
        self.checksums = Checksums(self.blueprint, self.frame, stacks)
        if self.variance is not None:
            observed = self.layout.observed(self.y)
            self.problem = self.variance.attach(self.problem, self.rows, self.value_rows, observed)
            size_limits.check_problem(self.problem, [term.name for term in self.terms])
            self.checksums.add(self.variance.scope, self.variance.sample, [self.variance.matrix])

    @property
    def family(self) -> AnyFamily:
        assert self.options.family is not None
        return self.options.family

    @property
    def lack_of_subjects(self) -> str | None:
        """Why there are no independent subjects, or None if there are."""
        return lack_of_subjects(self.hierarchy, self.blueprint)

    @property
    def unfit_for_subject_weights(self) -> str | None:
        """Why a weight for each row suits the design better than one for each subject, if it does.

        A t on each row takes a subject's correlated errors in turn, so they must have an order.
        """
        problem, structure = self.problem, self.options.correlation
        if self.lack_of_subjects:
            return self.lack_of_subjects
        if len(self.responses) > 1 or not (structure is None or is_ordered(structure)):
            return None
        return unsuited_subjects(problem.n_subjects, problem.n_values, len(problem.X))

    @property
    def support(self) -> Support:
        """With censored=, that of a censored model, even if no row is flagged."""
        if self.options.censored is None:
            return self.problem.support
        self.problem.support.require(Feature.CENSORING, family=type(self.family).__name__)
        return support_of(when_censored(self.family, self.problem.tails), is_censored=True)

    def _censor(self) -> None:
        of_rows = censoring.read_censoring(
            self.rows, self.options.censored, self.blueprint.responses[0]
        )
        if of_rows is None:
            return
        tails = when_censored(self.family, self.problem.tails)
        self.problem = self.problem.but(censored=self.by_value(of_rows), tails=tails)
        censoring.check_estimable(
            self.problem, self.blueprint, self.rows, self.value_rows, self.levels
        )

    @property
    def row(self) -> Array | None:
        return self.layout.row

    @property
    def response(self) -> Array:
        return self.layout.response

    @property
    def fixed_names(self) -> list[str]:
        return self.blueprint.fixed.names

    @property
    def variance_columns(self) -> list[Hashable]:
        return self.variance.columns if self.variance else []

    @property
    def variance_names(self) -> list[str]:
        return self.variance.names if self.variance else []

    @property
    def value_rows(self) -> Array:
        return self.layout.value_rows

    @property
    def subject_labels(self) -> pd.Index:
        return self.rows.index if self.hierarchy.subject is None else self.hierarchy.subject.labels

    @property
    def error_columns(self) -> list[Hashable]:
        """Those, besides the time, on which the errors' estimated scale matrix depends."""
        names = [self.options.variance_by, self.options.correlation_by]
        names += self.variance_columns
        return [name for name in dict.fromkeys(names) if name is not None]

    @property
    def kept_objects(self) -> dict[str, Any]:
        """The copies of the caller's functions and values that the formulas use."""
        of_variance = {} if self.variance is None else self.variance.scope.objects
        return self.blueprint.scope.objects | of_variance

    @property
    def has_idle_groups(self) -> bool:
        """Whether `groups` names a subject whose rows nothing correlates."""
        return (
            self.options.groups is not None and not self.terms and self.options.correlation is None
        )

    def takes(self, family: AnyFamily) -> bool:
        """Whether the model could be fitted with this family in place of its own."""
        problem = self.problem.but(tails=tails_of(family), censored=None)
        lack = self.lack_of_subjects
        try:
            check_supported(problem.support, problem, self.options, lack)
            if self.options.censored is not None:
                problem.support.require(Feature.CENSORING, family="")
                tails = when_censored(family, problem.tails)
                check_supported(support_of(tails, True), problem, self.options, lack)
        except ModelError:
            return False
        return True

    def suits(self, family: AnyFamily) -> bool:
        """Whether it also has no weights for subjects that are too few or too large."""
        is_unsuited = self.unfit_for_subject_weights and tails_of(family).weights_subjects
        return self.takes(family) and not is_unsuited

    def with_correlation(self, correlation: Correlation) -> "Design":
        """The same model and rows with correlated errors. Their times may be a new column."""
        columns = {name: column.values for name, column in self.rows.columns.items()}
        if correlation.time not in columns:
            columns[correlation.time] = self.other_column(correlation.time).values
            if columns[correlation.time].isna().any():
                raise DataError(
                    f"{correlation.time!r} is missing in some fitted rows. Drop them, and fit "
                    "again."
                )
        data = pd.DataFrame(columns)
        for name, column in self.rows.columns.items():
            if column.kind == "text":
                data[name] = data[name].astype(object)
        options = replace(self.options, correlation=correlation)
        with held_back():  # the first fit gave them all
            design = Design(self.formula, data, options, self.kept_objects)
            return design.completed(self.family, options.variance)

    def other_column(self, name: Hashable) -> Column:
        """Any column of the data, at the fitted rows."""
        if name in self.rows.columns:
            return self.rows.columns[name]
        return self.source.read([name])[name].take(self.rows.positions)

    def by_value(self, values: Array) -> Array:
        return self.layout.by_value(values)

    def _warn_of_suspicions(self, everything: Rows, extra: list[Hashable]) -> None:
        options, named = self.options, self.blueprint.scope.columns
        flags = options.censored.columns if options.censored else []
        needed = [*(named[name] for name in self.blueprint.variables), *extra]
        needed = [name for name in needed if name not in flags]
        if self.n_dropped:
            suspicions.warn_of_lost_rows(everything, needed)
        if options.censored is not None:
            censoring.warn_of_lost_rows(everything, self.unanswered, options.censored)
        variables = [response.variables for response in self.blueprint.responses]
        responses = [named[names[0]] for names in variables if len(names) == 1]
        suspicions.warn_of_summary_rows(self.rows, needed, responses)
        uses = {"variance": self.variance_columns, "variance_by": [options.variance_by]}
        suspicions.warn_of_response_in_scale(responses, uses | {"weights": [options.weights]})

    def _warn_of_twin_labels(self, grouping_columns: list[str]) -> None:
        """Predictors are left out, as they were checked when they were read."""
        options = self.options
        predictors = {self.blueprint.scope.columns[name] for name in self.frame}
        names = [*grouping_columns, *options.group_columns, options.variance_by, options.nu_by]
        names.append(options.correlation_by)
        labels = [name for name in names if name is not None and name not in predictors]
        suspicions.warn_of_twin_labels(self.rows, labels)

    def _few_levels(self, option: str, name: Hashable | None) -> Factor | None:
        if name is None:
            return None
        factor = factor_of(self.rows.columns, [name])
        size_limits.check_levels(option, factor)
        return factor
