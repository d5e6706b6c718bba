"""`predict`, whose intervals are widened for the uncertainty in the scales, correlations and nu.

A prediction and its half-width h are recomputed a short way along each principal axis of those
estimates' covariance. The delta method then gives three corrections.

- The prediction itself varies, by g. That adds g to its mean squared error, and the estimated
  scale falls short by g again (Kackar and Harville, 1984; Prasad and Rao, 1990).
- log h varies, by v. So a normal quantile becomes a t's with 1 / (2 v) degrees of freedom.
- Maximum likelihood makes the scales too small. One Newton step towards REML undoes that.

Under a skewed family the two limits move differently, and each gets its own correction.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tlmm.design.newdata import encoding as new
from tlmm.design.newdata.targets import Targets
from tlmm.design.row_selection import Rows
from tlmm.errors import check_alpha, check_choice, refuse_alpha
from tlmm.fitting.estimate import Estimate
from tlmm.inference import response_scale
from tlmm.inference.fit import Fit
from tlmm.inference.labels import by_response, by_row, described
from tlmm.inference.new_values import limits, prediction_of
from tlmm.likelihood.chart import Chart
from tlmm.likelihood.point import Point
from tlmm.linalg.arrays import Array, invert_positive, is_constant_within
from tlmm.numerics.distributions import t_quantile

_LONGEST_STEP = 0.1  # in a chart's coordinates
_SHORT_STEP = 1e-3  # in standard errors: short enough for a one-sided difference
_FEWEST_DF = 1.0


class _Chord(NamedTuple):
    """Two estimates a short way apart along one axis."""

    length: float
    ahead: Estimate
    behind: Estimate


def _is_within(chart: Chart, step: Array) -> bool:
    return bool((step >= chart.lower).all() and (step <= chart.upper).all())


def _at_known_scales(estimate: Estimate, targets: Targets, alpha: float) -> Array:
    """The mean and the rows of `limits`, with the scales taken as known."""
    prediction = prediction_of(estimate, targets)
    uncertainty = prediction.uncertainty(with_errors=True)
    return np.vstack([prediction.mean, limits(estimate, uncertainty, alpha)])


class ScaleUncertainty:
    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate
        information = estimate.objective.fixed_information(estimate.point)
        self._inverse = invert_positive(information)
        self._logdet = np.linalg.slogdet(information)[1]
        self._centre, _ = self._moved_to(estimate.point)
        chart = estimate.observed.chart
        variances, axes = np.linalg.eigh(estimate.observed.inverse.matrix)
        varying = variances > 1e-14 * variances.max()

        self._chords: list[_Chord] = []
        reml_step = []
        # In standard errors. It is longer where the posterior comes from numerical integration.
        wanted = max(_SHORT_STEP, 500 * np.sqrt(estimate.likelihood.resolution))
        for axis in (axes[:, varying] * np.sqrt(variances[varying])).T:
            length = min(wanted, _LONGEST_STEP / np.abs(axis).max())
            steps = [step for step in (length, -length) if _is_within(chart, step * axis)]
            steps = steps or [-length]
            if len(steps) == 1 or wanted == _SHORT_STEP:
                steps = [steps[0], 0.0]
            (ahead, rise), (behind, fall) = (
                self._moved_to(chart.move(step * axis)) if step else (self._centre, 0.0)
                for step in steps
            )
            length = steps[0] - steps[1]
            self._chords.append(_Chord(length, ahead, behind))
            reml_step.append(0.0 if estimate.objective.reml else (rise - fall) / length)
        self._reml_step = np.clip(reml_step, -1, 1)

    def _moved_to(self, point: Point) -> tuple[Estimate, float]:
        """The estimate at other scales, and the change in REML's term -log|J| / 2."""
        estimate = self._estimate
        information = estimate.objective.fixed_information(point)
        moved = Estimate(replace(estimate.run, point=point))
        change = invert_positive(information) - self._inverse
        moved.cov_fixed = estimate.cov_fixed + change
        in_logdet = np.linalg.slogdet(information)[1] - self._logdet
        return moved, -in_logdet / 2

    def widening(self, targets: Targets, alpha: float) -> Array:
        """How far each limit of a prediction interval moves out, in half-widths: (2, targets)."""
        targets = targets.settled(self._estimate.point.beta, self._estimate.effects)
        central = _at_known_scales(self._centre, targets, alpha)
        _, root, lower, upper = central
        outwards = np.array([[-2], [2]]) / (upper - lower)
        of_mean, of_log_width, bias = np.zeros((3, 2, len(root)))
        for (length, *ends), step in zip(self._chords, self._reml_step, strict=True):
            ahead, behind = (
                central if end is self._centre else _at_known_scales(end, targets, alpha)
                for end in ends
            )
            slopes = (ahead - behind) / length
            log_slope = slopes[2:] * outwards
            of_mean += slopes[0] ** 2
            of_log_width += log_slope**2
            bias += log_slope * step
        df = np.maximum(0.5 / np.maximum(of_log_width, 1e-12), _FEWEST_DF)
        probability = np.full(df.shape, 1 - alpha / 2)
        for_width = t_quantile(df, probability) / special.ndtri(probability)
        return for_width * np.sqrt(1 + 2 * of_mean / root**2) * np.exp(bias) - 1


def _interval(
    estimate: Estimate,
    targets: Targets,
    with_errors: bool,
    alpha: float,
    fixed_df: Callable[[Array], Array],
) -> Array:
    """The mean, and then the rows of `limits`.

    `fixed_df` gives the degrees of freedom of combinations of the fixed effects.
    """
    prediction = prediction_of(estimate, targets)
    uncertainty = prediction.uncertainty(with_errors)
    if uncertainty.residual.any() or np.any(uncertainty.skew):
        return np.vstack([prediction.mean, limits(estimate, uncertainty, alpha)])
    se = np.sqrt(uncertainty.estimates)
    reach = t_quantile(fixed_df(prediction.contrast.T), np.full(len(se), 1 - alpha / 2)) * se
    return np.array([prediction.mean, se, -reach, reach])


def _means(fit: Fit, rows: Rows, needs: new.Needs, quiet: bool = False) -> pd.Series | pd.DataFrame:
    batches = []
    for targets in new.in_batches(fit.design, rows, needs):
        unit = targets.unit * new.estimable(targets, quiet=True)
        batches.append(targets.base + unit * prediction_of(fit.estimate, targets).mean)
    mean = np.concatenate(batches)
    if not quiet:
        new.warn_of_inestimable(int(np.isnan(mean).sum()))
    return by_response(fit, mean.reshape(len(rows), -1), rows.index)


def _intervals(fit: Fit, rows: Rows, needs: new.Needs, alpha: float) -> pd.DataFrame:
    scales = ScaleUncertainty(fit.estimate) if needs.errors and fit.is_fitted else None
    batches = []
    for targets in new.in_batches(fit.design, rows, needs):
        unit = targets.unit * new.estimable(targets, quiet=True)
        standardised = _interval(fit.estimate, targets, needs.errors, alpha, fit.df)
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
    observed = by_response(fit, design.y.T, design.rows.index)
    left = by_row(fit, fit.estimate.residuals / fit.problem.multiplier)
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
    if interval is None:
        refuse_alpha(alpha, "pass interval='confidence' or interval='prediction'")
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
