"""Fills in the records of a summary."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from tlmm.errors import check_count
from tlmm.inference import error_covariance, scales, wald
from tlmm.inference.fit import Fit
from tlmm.inference.smooths import curve_test, whole_curves
from tlmm.linalg.arrays import Array
from tlmm.linalg.threads import on_one_thread
from tlmm.report import records
from tlmm.report.document import Report
from tlmm.report.tables.summary_layout import lay_out
from tlmm.results import wording


def criteria_record(fit: Fit) -> records.Criteria:
    return records.Criteria(
        criterion=fit.criterion,
        is_restricted=fit.llf_is_restricted,
        llf=fit.llf,
        llf_error=fit.estimate.llf_error,
        accuracy=fit.estimate.accuracy.description,
        aic=fit.aic,
        bic=fit.bic(fit.problem.n_values),
        n_params=fit.problem.layout.size,
        n_observations=fit.problem.n_values,
        n_groups=fit.n_groups,
    )


def _rows(columns: Mapping[str, Array]) -> list[dict[str, Any]]:
    lines = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, line, strict=True)) for line in lines]


def component_records(fit: Fit) -> list[records.Component]:
    columns = scales.component_columns(fit)
    columns["is_scale"] = np.array(
        [kind.kind not in ("skew", "coefficient", "serial", "shape") for kind in fit.kinds]
    )
    lines = zip(fit.labels[fit.n_fixed :], _rows(columns), scales.shown(fit), strict=True)
    return [records.Component(name, **row) for name, row, is_shown in lines if is_shown]


def _visit_records(fit: Fit) -> list[records.VisitMatrix]:
    visit_records = []
    for level, matrix in error_covariance.by_visit(fit).items():
        roots = np.sqrt(np.diag(matrix))
        record = records.VisitMatrix(
            time=str(fit.design.options.time),
            level="" if level is None else str(level),
            visits=[str(visit) for visit in matrix.index],
            scales=np.diag(matrix).tolist(),
            correlations=(matrix.to_numpy() / roots / roots[:, None]).tolist(),
        )
        if len(matrix) > 1:
            visit_records.append(record)
    return visit_records


def _beside_the_matrices(fit: Fit, components: list[records.Component]) -> list[records.Component]:
    """Without those that the matrices over the visits show already, unless they have a status."""
    is_in_matrix = np.array([kind.kind in ("level", "serial") for kind in fit.kinds])
    pairs = zip(components, is_in_matrix[scales.shown(fit)], strict=True)
    return [component for component, in_matrix in pairs if component.status or not in_matrix]


def _coefficient_records(fit: Fit, alpha: float) -> list[records.Coefficient]:
    lines = zip(fit.design.fixed_names, _rows(wald.tidy_columns(fit, alpha)), strict=True)
    return [records.Coefficient(name, **row) for name, row in lines]


def _smooth_records(fit: Fit) -> list[records.Smooth]:
    return [
        records.Smooth(curve.name, **asdict(curve_test(fit, curve)))
        for curve in whole_curves(fit.design)
    ]


def _description(fit: Fit) -> records.Description:
    design = fit.design
    return records.Description(
        title=wording.title(fit),
        formula=fit.formula if isinstance(fit.formula, str) else "; ".join(fit.formula),
        chosen=wording.choices(fit),
        chosen_by_name=wording.choices_by_name(fit),
        groups=wording.grouping(fit),
        errors=wording.errors(fit),
        censoring=wording.censoring(fit),
        n_rows=len(design.rows) if len(design.responses) > 1 else None,
        n_dropped=design.n_dropped,
    )


@on_one_thread
def summary(fit: Fit, alpha: float, digits: int) -> Report:
    check_count("digits", digits, least=0)
    try:
        coefficients = _coefficient_records(fit, alpha)
        smooths = _smooth_records(fit)
        components = component_records(fit)
        notes = wording.notes(fit)
    except np.linalg.LinAlgError:
        if fit.converged:
            raise
        coefficients = []
        smooths = []
        components = []
        notes = [
            "The information matrix is singular here, so there are no standard errors to show."
        ]
    if smooths:
        notes.append(
            "A smooth's test is approximate, and is of its whole curve. Its covariate's fixed "
            "effect is only the straight-line part."
        )
    if any(smooth.by for smooth in fit.design.blueprint.smooths):
        notes.append(
            "The coefficients of a smooth's by= factor compare only those straight lines. To "
            "compare the levels, use anova() or pairwise()."
        )
    visit_matrices = _visit_records(fit)
    if visit_matrices:
        components = _beside_the_matrices(fit, components)
    record = records.Summary(
        description=_description(fit),
        criteria=criteria_record(fit),
        coefficients=coefficients,
        smooths=smooths,
        components=components,
        visit_matrices=visit_matrices,
        alpha=alpha,
        has_df=fit.df_method != "normal",
        scales_are_variances=fit.scales_are_variances,
        notes=notes,
        warnings=fit.warnings,
    )
    return lay_out(record, digits)
