"""The coefficients of each kind of contrast among some means, and the contrasts' names."""

from collections.abc import Hashable, Mapping, Sequence
from functools import reduce
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from tlmm.errors import ModelError, check_choice, listing, warn
from tlmm.linalg.arrays import Array
from tlmm.report.ordering import reading_order

KINDS = ("pairwise", "successive", "deviation", "polynomial")
_DEGREES = ("linear", "quadratic", "cubic", "quartic", "quintic", "sextic")

How = str | Mapping[Any, Mapping[Any, float]]


class Contrasts(NamedTuple):
    """`matrix` is sparse, (means, contrasts). `names` has an array for each column of the index."""

    matrix: Any
    names: list[Array]


def level_names(levels: pd.DataFrame) -> Array:
    return np.array(list(map(", ".join, levels.astype(str).to_numpy().tolist())), object)


def _position(levels: pd.DataFrame, level: Any, what: str) -> int:
    """Of a level, given as itself or as its label."""
    wanted = tuple(level) if isinstance(level, list | tuple) else (level,)
    is_level = np.array([row == wanted for row in levels.itertuples(index=False, name=None)])
    if not is_level.any():
        is_level = level_names(levels) == ", ".join(map(str, wanted))
    if not is_level.any():
        raise ModelError(
            f"{what} is not among the levels of {listing(list(levels))} that are compared. Choose "
            f"from {listing(list(level_names(levels)), 30)}."
        )
    return int(is_level.argmax())


def differences(count: int, first: Array, second: Array) -> Any:
    identity = sparse.identity(count, format="csc")
    return identity[:, first] - identity[:, second]


def _in_order(levels: pd.DataFrame) -> Array:
    return np.array(reading_order(level_names(levels).tolist()))


def _pairs(levels: pd.DataFrame, how: str, reference: Any) -> tuple[Array, Array]:
    if how == "successive":
        order = _in_order(levels)
        return order[1:], order[:-1]
    if reference is None:
        first, second = np.triu_indices(len(levels), 1)
        return first, second
    control = _position(levels, reference, f"reference={reference!r}")
    return np.delete(np.arange(len(levels)), control), np.full(len(levels) - 1, control)


def _doses(levels: pd.DataFrame) -> Array:
    """The levels' own values if they are numbers, and otherwise their ranks."""
    if levels.shape[1] > 1:
        raise ModelError(
            "Polynomial contrasts are of one factor. For an interaction, give a list with a kind "
            "of contrast for each factor."
        )
    doses = pd.to_numeric(pd.Series(level_names(levels)), errors="coerce").to_numpy(float)
    if np.isfinite(doses).all() and len(np.unique(doses)) == len(doses):
        return doses
    order = _in_order(levels)
    warn(
        f"The levels of {levels.columns[0]!r} are not numbers, so they are taken as equally spaced "
        f"in the order {listing(level_names(levels)[order], 12)}. For other spacings, put the "
        "doses in the data as numbers."
    )
    return np.argsort(order).astype(float)


def _polynomials(doses: Array) -> Array:
    """Each gives the leading coefficient of the least-squares polynomial through the means."""
    unit = np.ptp(doses)
    powers = np.arange(min(len(doses), len(_DEGREES) + 1))
    orthonormal, upper = np.linalg.qr(((doses - doses.mean()) / unit)[:, None] ** powers)
    return (orthonormal / np.diag(upper) / unit**powers)[:, 1:]


def _own(levels: pd.DataFrame, how: Mapping[Any, Any]) -> Array:
    matrix = np.zeros((len(levels), len(how)))
    for k, (name, coefficients) in enumerate(how.items()):
        if not isinstance(coefficients, Mapping | pd.Series):
            raise ModelError(
                f"The contrast {name!r} needs a coefficient for each level that it uses, as in "
                f"{{{name!r}: {{{level_names(levels)[0]!r}: 1, {level_names(levels)[1]!r}: -1}}}}."
            )
        for level, coefficient in coefficients.items():
            if not isinstance(coefficient, Real) or not np.isfinite(float(coefficient)):
                raise ModelError(f"In the contrast {name!r}, give {level!r} a finite number.")
            position = _position(levels, level, f"{level!r}, in the contrast {name!r},")
            matrix[position, k] += float(coefficient)
        total, size = matrix[:, k].sum(), np.abs(matrix[:, k]).sum()
        if not size:
            raise ModelError(f"The contrast {name!r} has only zeros. Give it some coefficients.")
        if abs(total) > 1e-9 * size:
            warn(
                f"The coefficients of {name!r} sum to {total:.3g} and not to zero, so it depends "
                "on the overall mean. If that comes from rounding, write fractions such as 1/3."
            )
    return matrix


def among(levels: pd.DataFrame, how: How, reference: Any = None, sign: str = " - ") -> Contrasts:
    """`levels` has a row for each mean, and `sign` stands between the two sides of a name."""
    names, count = level_names(levels), len(levels)
    if isinstance(how, Mapping) and how:
        return Contrasts(sparse.csc_matrix(_own(levels, how)), [np.array(list(map(str, how)))])
    check_choice("how", how, KINDS)
    if how == "deviation":
        return Contrasts(sparse.csc_matrix(np.eye(count) - 1 / count), [names + sign + "mean"])
    if how == "polynomial":
        matrix = _polynomials(_doses(levels))
        return Contrasts(sparse.csc_matrix(matrix), [np.array(_DEGREES[: matrix.shape[1]])])
    first, second = _pairs(levels, str(how), reference)
    return Contrasts(differences(count, first, second), [names[first] + sign + names[second]])


def interaction(levels: pd.DataFrame, hows: Sequence[How], reference: Any, sign: str) -> Contrasts:
    """The products of a contrast of each factor. `reference` has a level or None for each."""
    factors: list[Hashable] = list(levels)
    references = [None] * len(factors) if reference is None else reference
    if not isinstance(references, list | tuple) or len(references) != len(factors):
        raise ModelError(
            f"Give reference= a list with a level, or None, for each of {listing(factors)}."
        )
    for factor, how, level in zip(factors, hows, references, strict=True):
        if level is not None and how != "pairwise":
            raise ModelError(f"reference= goes with 'pairwise'. Give None for {factor!r}.")
    each = [levels[[factor]].drop_duplicates() for factor in factors]
    counts = list(map(len, each))
    if min(counts) < 2 or np.prod(counts) != len(levels):
        raise ModelError(
            f"Interaction contrasts need every combination of {listing(factors)}, and two levels "
            "or more of each. For a nested factor use by=, and for a covariate give values in at=."
        )
    parts = [among(*one, sign) for one in zip(each, hows, references, strict=True)]
    cells = np.ravel_multi_index([pd.factorize(levels[factor])[0] for factor in factors], counts)
    matrix = reduce(sparse.kron, (part.matrix for part in parts)).tocsr()[cells].tocsc()
    matrix.eliminate_zeros()
    grids = np.meshgrid(*(part.names[0] for part in parts), indexing="ij")
    return Contrasts(matrix, [grid.ravel() for grid in grids])
