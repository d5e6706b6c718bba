"""Widens prediction intervals for the uncertainty in the estimated scales, correlations and nu.

A prediction and its half-width h are recomputed a short way along each principal axis of those
estimates' covariance. The delta method then gives three corrections.

- The prediction itself varies, by g. That adds g to its mean squared error, and the estimated
  scale falls short by g again (Kackar and Harville, 1984; Prasad and Rao, 1990).
- log h varies, by v. So a normal quantile becomes a t's with 1 / (2 v) degrees of freedom.
- Maximum likelihood makes the scales too small. One Newton step towards REML undoes that.

Under a skewed family the two limits move differently, and each gets its own correction.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from tlmm.fitting.estimate import Estimate
from tlmm.inference.prediction.predict import limits, predict
from tlmm.inference.prediction.targets import Targets
from tlmm.likelihood.chart import Chart
from tlmm.likelihood.point import Point
from tlmm.linalg.arrays import Array, invert_positive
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


def _interval(estimate: Estimate, targets: Targets, alpha: float) -> Array:
    """The mean and the rows of `limits`, with the scales taken as known."""
    prediction = predict(estimate, targets)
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
        central = _interval(self._centre, targets, alpha)
        _, root, lower, upper = central
        outwards = np.array([[-2], [2]]) / (upper - lower)
        of_mean, of_log_width, bias = np.zeros((3, 2, len(root)))
        for (length, *ends), step in zip(self._chords, self._reml_step, strict=True):
            ahead, behind = (
                central if end is self._centre else _interval(end, targets, alpha) for end in ends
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
