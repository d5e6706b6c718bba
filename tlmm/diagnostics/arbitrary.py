"""Warns of results that rest on a parameter which the data do not determine.

A result is computed again at a neighbouring point that fits as well. If it moves, it is arbitrary.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import compress
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from tlmm.errors import Caution, Concern, held_back, listing, warn
from tlmm.fitting.covariance_methods import Expected, Sandwich
from tlmm.fitting.estimate import Estimate
from tlmm.fitting.undetermined import STEP
from tlmm.inference.fit import Fit
from tlmm.likelihood.point import Point
from tlmm.linalg.arrays import Array
from tlmm.linalg.threads import on_one_thread

Result = TypeVar("Result")

_MATERIAL = 0.01  # of a result's yardstick, for each unit of a chart's coordinates


def _at(fit: Fit, point: Point) -> Fit:
    """Without small-sample corrections, which have no meaning along a flat direction."""
    estimate = fit.estimate
    method = Sandwich if estimate.method.is_sandwich else Expected
    moved = Estimate(replace(estimate.run, point=point, algorithm=""), method)
    return replace(fit, estimate=moved, df_method="normal")


def _numbers(result: Any, unit: float | None) -> tuple[Array, Array]:
    """The numbers of a result, and a yardstick for each: its standard error, `unit`, or itself."""
    if isinstance(result, dict):
        numbers, yardsticks = np.hstack([_numbers(part, unit) for part in result.values()])
        return numbers, yardsticks
    if isinstance(result, pd.DataFrame):
        names = result.columns.get_level_values(-1)
        if "se" in names:
            estimates, se = (
                result.loc[:, names == column].to_numpy() for column in ("estimate", "se")
            )
            return np.append(estimates, se), np.append(se, se)
        result = result.get("F", result.get("root", result))
    values = np.asarray(getattr(result, "statistic", result), float).ravel()
    if unit is not None:
        return values, np.full(len(values), unit)
    sizes = np.abs(np.nan_to_num(values, posinf=0, neginf=0))
    return values, sizes + 0.01 * sizes.max(initial=0)


def _moving(fit: Fit, compute: Callable[[Fit], Any], unit: float | None = None) -> Array:
    """Which of a result's numbers are arbitrary."""
    if fit.estimate.undetermined is None or fit.estimate.undetermined.neighbour is None:
        return np.zeros(0, bool)
    with held_back(), np.errstate(invalid="ignore"):  # the result itself gave them
        here, yardstick = _numbers(compute(_at(fit, fit.point)), unit)
        there, _ = _numbers(compute(_at(fit, fit.estimate.undetermined.neighbour)), unit)
        return np.abs(there - here) > _MATERIAL * STEP * yardstick


def _names(fit: Fit) -> str:
    assert fit.estimate.undetermined is not None
    return listing(fit.component_names[fit.estimate.undetermined.arbitrary])


@on_one_thread
def checked(
    compute: Callable[..., Result], fit: Fit, *arguments: Any, in_response_units: bool = False
) -> Result:
    """`compute(fit, *arguments)`, with a warning if equally good parameters would change it."""
    result = compute(fit, *arguments)
    unit = float(fit.problem.units.responses.min()) if in_response_units else None
    if _moving(fit, lambda moved: compute(moved, *arguments), unit).any():
        warn(
            f"Some of these numbers are arbitrary. They depend on {_names(fit)}, which the data "
            f"do not determine. {_way_out(fit)}"
        )
    return result


def _way_out(fit: Fit) -> str:
    assert fit.estimate.undetermined is not None
    parameters = zip(fit.kinds, fit.component_names, strict=True)
    arbitrary = list(compress(parameters, fit.estimate.undetermined.arbitrary))
    serial = [name for kind, name in arbitrary if kind.kind == "serial"]
    if any(name.startswith("range") for name in serial):
        return "A range without end is a trend: add it to the fixed effects, or use another kernel."
    if serial:
        return "Use a correlation structure with fewer parameters."
    if any(kind.kind == "psi" for kind, _ in arbitrary):
        return "Remove a random effect that the fixed effects, or other random effects, cover."
    return "Give the errors fewer scales, or fewer correlations between responses."


def cautions(fit: Fit) -> list[Caution]:
    if fit.estimate.undetermined is None or not fit.estimate.undetermined.arbitrary.any():
        return []
    text = f"The data do not determine {_names(fit)}: other values fit as well."
    affected = np.array(fit.design.fixed_names)[_moving(fit, attrgetter("bse"))].tolist()
    if affected:
        text += f" So the standard errors of {listing(affected)} are arbitrary."
    return [Caution(Concern.UNDETERMINED, f"{text} {_way_out(fit)}")]
