"""The AR(1) by AR(1) errors of field trials (Gilmour, Cullis and Verbyla, 1997)."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit, logit

from tlmm.covariance.structure import TimeAxis
from tlmm.covariance.structures.spatial import check_nugget, column_names
from tlmm.errors import ModelError
from tlmm.linalg.arrays import Array


@dataclass(frozen=True)
class SeparableAR:
    """AR(1) along a field's rows times AR(1) along its columns. The grid may have gaps.

    Plots i rows and j columns apart have the correlation ``phi[row] ** i * phi[col] ** j``.
    All the data are one field, whatever the random terms, unless ``groups=`` names the fields.

    Parameters
    ----------
    coordinates : list of str
        Two columns of whole numbers, which count the rows and the columns of the field.
    nugget : bool
        Whether a share, `nugget`, of each error's scale is the plot's own. The correlation of two
        plots is then multiplied by 1 - nugget.
    by : str, optional
        A column, constant within fields, whose levels each get their own parameters.

    Examples
    --------
    >>> correlation = tlmm.SeparableAR(["row", "col"], nugget=True)
    """

    coordinates: Sequence[Hashable]
    nugget: bool = False
    _: KW_ONLY
    by: str | None = None
    time: ClassVar[None] = None
    clock: ClassVar[str] = "space"
    if_too_large: ClassVar[str] = "Name independent regions with groups=, or fit fewer rows."

    def __post_init__(self) -> None:
        names = column_names(self.coordinates)
        if len(names) != 2:
            raise ModelError(
                "SeparableAR takes the names of two columns, as in SeparableAR(['row', 'col'])."
            )
        object.__setattr__(self, "coordinates", names)
        check_nugget(self.nugget)

    @property
    def description(self) -> str:
        return f"AR(1) by AR(1){', with a nugget,' if self.nugget else ''}"

    # theta is Fisher's z of each phi, and the logit of the nugget.
    def values(self, theta: Array) -> tuple[Array, float]:
        """The two phi, and the nugget."""
        return np.tanh(theta[:2]), float(expit(theta[2])) if self.nugget else 0.0

    def start(self, axis: TimeAxis) -> Array:
        return self.unconstrain(np.array([0.5, 0.5, 0.2] if self.nugget else [0.3, 0.3]), axis)

    def rival_starts(self, axis: TimeAxis) -> list[Array]:
        """A smooth trend under a large nugget is often a second maximum."""
        return [self.unconstrain(np.array([0.9, 0.9, 0.6]), axis)] if self.nugget else []

    def matrix(self, theta: Array, times: Array, axis: TimeAxis) -> Array:
        """`times` has a row that tells the plots apart, and then a row for each coordinate."""
        phi, nugget = self.values(theta)
        plots, *lags = np.abs(times[..., None] - times[..., None, :]).astype(int)
        first, second = (
            (one ** np.arange(lag.max(initial=0) + 1))[lag]
            for one, lag in zip(phi, lags, strict=True)
        )
        return (
            np.where(plots == 0, 1.0, (1 - nugget) * first * second) if nugget else first * second
        )

    def named(self, theta: Array, axis: TimeAxis) -> dict[str, float]:
        phi, nugget = self.values(theta)
        values = {f"phi[{name}]": one for name, one in zip(self.coordinates, phi, strict=True)}
        return values | {"nugget": nugget} if self.nugget else values

    def links(self, axis: TimeAxis) -> list[str]:
        return ["atanh", "atanh", "log"][: 2 + self.nugget]

    def unconstrain(self, values: Array, axis: TimeAxis) -> Array:
        nugget = np.where(values[2:] == 0, 1e-300, values[2:])
        return np.append(np.arctanh(values[:2]), logit(nugget))
