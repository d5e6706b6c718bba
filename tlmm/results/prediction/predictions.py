"""Fitted values, predictions for new rows, and the curves of smooths."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tlmm.design.build.row_selection import Rows
from tlmm.design.newdata import encoding as new
from tlmm.design.newdata.reference_grid import reference_grid
from tlmm.errors import ModelError, check_alpha, check_choice, suggestion
from tlmm.inference.prediction import predict as prediction
from tlmm.inference.prediction.scale_uncertainty import ScaleUncertainty
from tlmm.linalg.arrays import is_constant_within
from tlmm.results import labelling
from tlmm.results.fit import Fit
from tlmm.results.frame_notes import described
from tlmm.results.prediction import response_scale


def _means(fit: Fit, rows: Rows, needs: new.Needs, quiet: bool = False) -> pd.Series | pd.DataFrame:
    batches = []
    for targets in new.in_batches(fit.design, rows, needs):
        unit = targets.unit * new.estimable(targets, quiet=True)
        batches.append(targets.base + unit * prediction.predict(fit.estimate, targets).mean)
    mean = np.concatenate(batches)
    if not quiet:
        new.warn_of_inestimable(int(np.isnan(mean).sum()))
    return labelling.by_response(fit, mean.reshape(len(rows), -1), rows.index)


def _intervals(fit: Fit, rows: Rows, needs: new.Needs, alpha: float) -> pd.DataFrame:
    scales = ScaleUncertainty(fit.estimate) if needs.errors and fit.is_fitted else None
    batches = []
    for targets in new.in_batches(fit.design, rows, needs):
        unit = targets.unit * new.estimable(targets, quiet=True)
        standardised = prediction.interval(fit.estimate, targets, needs.errors, alpha, fit.df)
        mean, se, lower, upper = unit * standardised
        mean += targets.base
        if scales is not None:
            down, up = scales.widening(targets, alpha) * (upper - lower) / 2
            lower, upper = lower - down, upper + up
        batches.append(np.column_stack([mean, se, mean + lower, mean + upper]))
    table = np.vstack(batches)
    new.warn_of_inestimable(int(np.isnan(table[:, 0]).sum()))
    columns = pd.Index(["estimate", "se", "lower", "upper"])
    if len(fit.design.responses) > 1:
        columns = pd.MultiIndex.from_product([fit.design.responses, columns])
    return pd.DataFrame(table.reshape(len(rows), -1), rows.index, columns)


def fitted_values(fit: Fit) -> pd.Series | pd.DataFrame:
    design = fit.design
    observed = labelling.by_response(fit, design.y.T, design.rows.index)
    left = labelling.by_row(fit, fit.estimate.residuals / fit.problem.multiplier)
    fitted = observed - left.to_numpy()
    has_gaps = len(design.response) < design.y.size
    if has_gaps:
        predicted = _means(fit, design.rows, new.Needs(subjects=True), quiet=True)
        fitted = fitted.where(observed.notna(), predicted.to_numpy())
    return fitted


def _factors_left_out(fit: Fit, level: str) -> frozenset[str]:
    """If `level` is a grouping factor, the others but those that it is nested in."""
    factors = {term.factor.name: term.factor for term in fit.design.terms if term.factor}
    check_choice("level", level, ("subject", "population", *factors))
    if level in ("subject", "population"):
        return frozenset()
    codes = factors[level].codes
    return frozenset(
        name for name, factor in factors.items() if not is_constant_within(factor.codes, codes)
    )


def predict(
    fit: Fit, newdata: Any, level: str, interval: str | None, alpha: float, new_subjects: bool
) -> pd.Series | pd.DataFrame:
    left_out = _factors_left_out(fit, level)
    check_choice("interval", interval, (None, "confidence", "prediction"))
    check_alpha(alpha)
    design = fit.design
    for_subjects = level != "population" and not left_out
    if newdata is None and interval is None and for_subjects:
        return fitted_values(fit)

    has_times = design.clock is not None and design.clock.kind != "rows"
    forecast = for_subjects and newdata is not None and has_times
    needs = new.Needs(
        level != "population", interval == "prediction", forecast, new_subjects, left_out
    )
    if newdata is None:
        all_rows = design.rows
        complete = np.ones(len(all_rows), bool)
    else:
        all_rows, complete = new.read_rows(design, newdata, needs)
    rows = all_rows.where(complete)
    table = _means(fit, rows, needs) if interval is None else _intervals(fit, rows, needs, alpha)
    # By position, since the caller's labels may repeat.
    table = table.set_axis(np.flatnonzero(complete)).reindex(range(len(complete)))
    table = table.set_axis(all_rows.index)
    if interval is None:
        return table
    notes = ["PI: a prediction interval, for one new observation."] if needs.errors else []
    return described(table, fit, interval, alpha, notes)


def on_scale(fit: Fit, table: pd.Series | pd.DataFrame, scale: str) -> pd.Series | pd.DataFrame:
    """Predictions from `predict`, on the model's scale or taken back to the response's."""
    inverses = response_scale.inverses(fit.design, scale)
    if not any(inverse.steps for inverse in inverses):
        return table
    names = [str(inverse.label) for inverse in inverses]
    if isinstance(table, pd.Series):
        return pd.Series(inverses[0](table.to_numpy()), table.index, name=names[0])
    parts = []
    for response, inverse in zip(fit.design.responses, inverses, strict=True):
        of_response = table[response] if len(inverses) > 1 else table
        if isinstance(of_response, pd.Series):
            parts.append(inverse(of_response.to_numpy()))
        else:
            summaries = inverse.summaries(of_response)
            parts += [summaries[name] for name in of_response.columns]
    frame = pd.DataFrame(np.column_stack(parts), table.index, table.columns)
    frame.attrs = table.attrs
    if len(inverses) == 1:
        return frame.rename_axis(columns=names[0])
    return frame.rename(columns=dict(zip(fit.design.responses, names, strict=True)), level=0)


def smooth(
    fit: Fit, variable: str, at: Mapping[Hashable, Any] | Sequence[float] | None, alpha: float
) -> pd.DataFrame:
    design = fit.design
    column_of = design.blueprint.scope.columns
    smooths = {
        column_of[name]: (name, term)
        for term in design.blueprint.smooths
        for name in term.x.variables
    }
    if variable not in smooths:
        hint = suggestion(variable, smooths) if smooths else f"Add s({variable}) to the formula."
        raise ModelError(f"The model has no smooth of {variable!r}. {hint}")
    name, term = smooths[variable]

    given: dict[Hashable, Any] = {}
    if isinstance(at, Mapping):
        given.update(at)
    elif at is not None:
        given[variable] = at
    given.setdefault(variable, np.linspace(design.frame[name].min(), design.frame[name].max(), 101))
    varying = [column_of[variable] for variable in term.variables[::-1]] + list(given)
    grid = reference_grid(design, design.blueprint.population_variables, given, varying)
    curve = predict(fit, grid, "population", "confidence", alpha, new_subjects=False)
    table = pd.concat([grid, curve], axis=1)
    table.attrs = curve.attrs
    return table
