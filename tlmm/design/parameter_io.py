"""Reads the values that the user states for the parameters."""

from collections.abc import Hashable, Mapping, Sequence, Sized
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from tlmm.design.design import Design
from tlmm.design.parameter_names import serial_names, skew_names
from tlmm.errors import ModelError, listing, suggestion
from tlmm.likelihood.point import Point
from tlmm.likelihood.user_scale import Values, to_point, to_values
from tlmm.linalg.arrays import Array

NAMES = (
    "params",
    "random_scale",
    "error_scale",
    "correlation_params",
    "variance_params",
    "nu",
    "nu_random",
    "family_params",
)


def _numbers(name: str, value: Any) -> Array:
    try:
        values = np.array(value, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if np.isnan(values).any() or (np.isinf(values).any() and name not in NAMES[5:]):
        raise ModelError(f"{name} must hold finite numbers, but it is {value!r}.")
    return values


def _vector(
    name: str, value: Any, labels: Sequence[Hashable], default: Array | None = None
) -> Array:
    """Labelled values go by their labels. With a `default`, some may be left out."""
    is_positional = isinstance(getattr(value, "index", None), pd.RangeIndex)
    if isinstance(value, Mapping | pd.Series) and not is_positional:
        given = dict(value.items())
        if unknown := [label for label in given if label not in labels]:
            raise ModelError(
                f"{name} has no entry {unknown[0]!r}. {suggestion(unknown[0], labels)}"
            )
        absent = [label for label in labels if label not in given]
        if absent and default is None:
            raise ModelError(f"{name} lacks {listing(absent)}. Give every entry.")
        value = [
            given[label] if label in given or default is None else default[k]
            for k, label in enumerate(labels)
        ]
    values = np.atleast_1d(_numbers(name, value))
    if values.shape != (len(labels),):
        raise ModelError(
            f"{name} needs {len(labels)} values, for {listing(labels, 12)}, but has {values.size}."
        )
    return values


def _matrix(
    name: str, value: Any, labels: Sequence[str], blocks: Sequence[Array], definite: bool
) -> Array:
    if isinstance(value, pd.DataFrame) and not isinstance(value.columns, pd.RangeIndex):
        if not set(value.index) == set(value.columns) == set(labels):
            raise ModelError(f"{name} must have the rows and columns {listing(labels, 12)}.")
        value = value.loc[labels, labels]
    matrix = np.atleast_2d(_numbers(name, value))
    free = np.zeros((len(labels), len(labels)), bool)
    if matrix.shape != free.shape:
        raise ModelError(
            f"{name} must be a {len(labels)} x {len(labels)} matrix, for {listing(labels, 12)}."
        )
    for block in blocks:
        free[np.ix_(block, block)] = True
    if matrix[~free].any():
        raise ModelError(
            f"{name} correlates what the model keeps independent. Set those entries to 0."
        )
    unit = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1e-100))
    scaled = matrix / unit / unit[:, None]
    least_eigenvalue = 1e-14 if definite else -1e-9
    if not np.allclose(scaled, scaled.T) or np.linalg.eigvalsh(scaled)[0] < least_eigenvalue:
        raise ModelError(
            f"{name} must be symmetric and positive {'' if definite else 'semi'}definite."
        )
    return matrix


def _random(design: Design, value: Any, default: Sequence[Array] | None) -> tuple[Array, ...]:
    names = [term.name for term in design.terms]
    given = {}
    if isinstance(value, Mapping):
        given = dict(value)
    elif len(names) == 1:
        given = {names[0]: value}
    is_enough = len(given) == len(names) or bool(default and given)
    if not set(given) <= set(names) or not is_enough:
        raise ModelError(f"random_scale must be a dict with a matrix for each of {listing(names)}.")
    matrices = []
    for k, (label, term) in enumerate(zip(design.terms, design.problem.terms, strict=True)):
        if default and label.name not in given:
            matrices.append(default[k])
        else:
            name = f"random_scale[{label.name!r}]"
            matrix = _matrix(name, given[label.name], label.columns, term.blocks, definite=False)
            matrices.append(matrix)
    return tuple(matrices)


def _errors(design: Design, value: Any) -> tuple[Array, Array]:
    """The first level's scale matrix over the responses, and each level's multiple of it."""
    levels = design.levels.labels.tolist() if design.levels is not None else [None]
    n_responses = len(design.responses)
    if n_responses == 1:
        each = np.full(len(levels), value) if np.isscalar(value) else value
        scales = _vector("error_scale", each, levels)
        if scales.min() <= 0:
            raise ModelError(f"error_scale must be positive, but it is {value!r}.")
        return scales[:1, None], scales / scales[0]
    blocks = (
        [np.arange(n_responses)]
        if design.problem.errors.across_responses
        else list(np.arange(n_responses)[:, None])
    )
    if isinstance(value, pd.DataFrame) and value.index.nlevels == 2:
        value = {level: value.loc[level] for level in value.index.unique(0)}
    if not isinstance(value, Mapping):
        value = dict.fromkeys(levels, value)
    if set(value) != set(levels):
        raise ModelError(f"error_scale needs one matrix, or one for each of {listing(levels)}.")
    matrices = np.array(
        [_matrix("error_scale", value[level], design.responses, blocks, True) for level in levels]
    )
    multipliers = matrices[:, 0, 0] / matrices[0, 0, 0]
    if not np.allclose(matrices, multipliers[:, None, None] * matrices[0], atol=0):
        raise ModelError(
            "With several responses, the levels' error scales must be multiples of one matrix."
        )
    return matrices[0], multipliers


def _family_values(design: Design, given_values: Mapping[str, Any], default: Array) -> Array:
    """The family's parameters as users know them, and then any skewness of the effects.

    `nu` may stand for a family's only parameter.
    """
    tails, values = design.problem.tails, default.copy()
    if "family_params" in given_values:
        shown = [*compress(tails.labels, tails.shown), *skew_names(design)]
        is_shown = np.append(tails.shown, np.ones(design.problem.n_skews, bool))
        given = given_values["family_params"]
        values[is_shown] = _vector("family_params", given, shown, default[is_shown])
    for name in ("nu", "nu_random"):
        if name not in given_values:
            continue
        positions = tails.entries(name) if len(values) > 1 else np.array([0])
        if not len(positions):
            raise ModelError(
                f"The family has no {name}. Give family_params for {listing(tails.labels)}."
            )
        labels = [name] if design.nu_levels is None else design.nu_levels.labels.tolist()
        given = given_values[name]
        if np.isscalar(given):
            given = np.full(len(positions), given)
        values[positions] = _vector(name, given, labels)
    return values


def _shape_and_skew(
    design: Design, given_values: Mapping[str, Any], base: Values
) -> dict[str, Any]:
    tails = design.problem.tails
    default = tails.reported(base.shape)
    given = _family_values(design, given_values, np.append(default, base.skew))
    values, skew = np.split(given, [len(default)])
    if not np.isfinite(skew).all():
        raise ModelError(f"{listing(skew_names(design))} must be finite.")
    for parameter, value in zip(tails.parameters, values, strict=True):
        name, lower, upper = parameter.name, parameter.lower, parameter.upper
        if parameter.is_reciprocal and value <= 0:
            raise ModelError(f"{name} must be positive, but it is {value:g}.")
        if parameter.fixed is not None and not np.isclose(value, parameter.fixed, 1e-9, 0):
            raise ModelError(
                f"The family fixes {name} at another value. Leave {name} out, or change the family."
            )
        if parameter.fixed is None and not lower <= value <= upper:
            raise ModelError(
                f"An estimated {name} lies from {lower:g} to {upper:g}. For others, fix it in the "
                "family."
            )
    return {"shape": np.where(values == default, base.shape, tails.reported(values)), "skew": skew}


def _with_room_for_skew(design: Design, values: Values, may_grow: bool) -> Values:
    """The scale matrix of skewed effects includes s s'."""
    if not values.skew.any():
        return values
    psi, square = values.psi[-1], np.outer(values.skew, values.skew)
    unit = np.sqrt(np.diag(psi + square)) + 1e-100
    if np.linalg.eigvalsh((psi - square) / unit / unit[:, None])[0] > -1e-6:
        return values
    if may_grow:
        return replace(values, psi=(*values.psi[:-1], psi + square))
    raise ModelError(
        f"random_scale includes the square of the skewness, and is too small for "
        f"{listing(skew_names(design))} = {values.skew.tolist()}. Give a larger scale, or less "
        "skewness."
    )


def needed(design: Design) -> list[str]:
    """The names under which this model's free parameters are given."""
    free = {
        parameter.name for parameter in design.problem.tails.parameters if parameter.fixed is None
    }
    wanted = {
        "params": design.fixed_names,
        "random_scale": design.terms,
        "error_scale": True,
        "correlation_params": serial_names(design),
        "variance_params": design.variance_names,
        "nu": "nu" in free,
        "nu_random": "nu_random" in free,
        "family_params": free - {"nu", "nu_random"} or skew_names(design),
    }
    return [name for name, want in wanted.items() if want]


def check_complete(design: Design, given_values: Mapping[str, Any]) -> None:
    """Refuse values that leave out a free parameter."""
    tails = design.problem.tails
    is_free = np.append(tails.free, np.ones(design.problem.n_skews, bool))
    values = _family_values(design, given_values, np.full(len(is_free), np.inf))
    others = _family_values(design, given_values, np.zeros(len(is_free)))
    lacking = is_free & (values != others)  # these fell back on the defaults
    absent = [name for name in needed(design) if name not in given_values and name not in NAMES[5:]]
    for label in compress([*tails.labels, *skew_names(design)], lacking):
        name = label.partition("[")[0]
        absent.append(name if name in NAMES else f"family_params[{label}]")
    if absent:
        raise ModelError(
            f"evaluate() needs a value for every parameter. Give "
            f"{listing(dict.fromkeys(absent))} too."
        )


def read_point(
    design: Design, given_values: Mapping[str, Any], base: Point, partial: bool
) -> Point:
    """The point with these values, and those of `base` for the rest."""
    problem = design.problem
    values = to_values(problem, base)
    allowed = {*needed(design), "nu", "family_params"}
    if len(problem.tails.entries("nu_random")):
        allowed.add("nu_random")
    for name, value in given_values.items():
        is_empty_part = name in NAMES and isinstance(value, Sized) and not len(value)
        if name not in allowed and not is_empty_part:
            raise ModelError(f"This model has no {name!r}. It has {listing(needed(design))}.")
    changes = _shape_and_skew(design, given_values, values)
    if "params" in given_values:
        changes["beta"] = _vector(
            "params", given_values["params"], design.fixed_names, values.beta if partial else None
        )
    if "random_scale" in given_values and design.terms:
        changes["psi"] = _random(
            design, given_values["random_scale"], values.psi if partial else None
        )
    if "variance_params" in given_values:
        default = values.coefficients if partial else None
        given = _vector(
            "variance_params", given_values["variance_params"], design.variance_names, default
        )
        changes["coefficients"] = given
        # Unless error_scale is given too, the scale in the middle of the data stays as it was.
        shift = problem.errors.variance.log_at_centre(values.coefficients - given)
        changes["sigma"] = values.sigma * np.exp(shift)
    if "error_scale" in given_values:
        changes["sigma"], changes["multipliers"] = _errors(design, given_values["error_scale"])
    if "correlation_params" in given_values:
        default = values.serial if partial else None
        changes["serial"] = _vector(
            "correlation_params", given_values["correlation_params"], serial_names(design), default
        )
    values = replace(values, **changes)
    return _checked_point(design, _with_room_for_skew(design, values, "psi" not in changes))


def _checked_point(design: Design, values: Values) -> Point:
    try:
        with np.errstate(all="ignore"):
            point = to_point(design.problem, values)
    except np.linalg.LinAlgError:
        point = None
    of_scales = slice(design.problem.errors.level_part.stop)
    if point is not None and not (np.abs(point.errors[of_scales]) < 500).all() and design.variance:
        raise ModelError(
            f"variance_params={values.coefficients.tolist()} give scales too large or too small to "
            "compute with. Use smaller values, or put center() around the terms of variance=."
        )
    if point is None or not np.isfinite(point.errors).all():
        raise ModelError(
            f"correlation_params={values.serial.tolist()} give no valid, stationary correlation. "
            "Use smaller values."
        )
    return point
