"""What the plots are drawn from."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd

from tlmm.linalg.arrays import Array


@dataclass(frozen=True, eq=False)
class Units:
    """The subjects, or the rows where those are what is diagnosed. Each array has one entry each.

    Attributes
    ----------
    kind
        What they are, for an axis.
    n_values, n_effects
        The dimensions of a unit's responses and of its random effects.
    distance, distance_random, distance_error
        The squared Mahalanobis distance and its two parts.
    tau, tau_lower, tau_upper
        The weight, and its 95% interval.
    pvalue, smallest_pvalue
        That of the distance, and the least of those of the distance and its parts.
    """

    kind: str
    names: pd.Index
    n_values: Array
    n_effects: int
    distance: Array
    distance_random: Array
    distance_error: Array
    tau: Array
    tau_lower: Array
    tau_upper: Array
    pvalue: Array
    smallest_pvalue: Array


@dataclass(frozen=True, eq=False)
class Observations:
    """The observed values of one response. `unit` is the place of each one's among `units`.

    `censoring` is 1 where `observed` is a limit that the value lies below, -1 if above, and else 0.
    """

    response: str
    observed: Array
    fitted: Array
    residual: Array
    unit: Array
    units: Units
    censoring: Array | None = None
    was_logged: bool = False  # in the model, and taken back to the response's scale


@dataclass(frozen=True, eq=False)
class Positions:
    """A column of the data at some `Observations`. A factor has codes, and `ticks` for them."""

    name: Hashable
    values: Array
    ticks: list[Any]


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Observations with the same `line` are joined, in the order of `x`.

    Attributes
    ----------
    fitted
        The height of its line at each observation.
    by
        The factor that gives the colours, if any.
    factor
        The name of the one that gives the lines, or "".
    has_subject_effects
        Whether the lines have random effects. Without, many subjects share one fitted line.
    """

    observations: Observations
    x: Positions
    line: Array
    fitted: Array
    by: Positions | None
    factor: str
    has_subject_effects: bool


@dataclass(frozen=True, eq=False)
class Means:
    """Marginal means with their limits. Those with the same `by` form a series.

    Attributes
    ----------
    quantity
        Such as "Mean distance".
    is_ordered
        Whether `x` runs along a scale, so that a line may join a series.
    """

    quantity: str
    x: Positions
    by: Positions | None
    is_ordered: bool
    estimate: Array
    lower: Array
    upper: Array
    letters: list[str]
    was_logged: bool


# From probabilities to the name of a law and its quantiles, for a Q-Q plot.
Reference = Callable[[Array], tuple[str, Array]]


@dataclass(frozen=True, eq=False)
class Effects:
    """One random effect at each level, with its 95% interval and how far out it lies."""

    title: str
    factor: str
    levels: pd.Index
    values: Array
    lower: Array
    upper: Array
    pvalue: Array
    reference: Reference


@dataclass(frozen=True, eq=False)
class Correlogram:
    """The autocorrelation at each lag, and its mean and standard deviation under the fit."""

    factor: str
    lag_name: str
    lags: Array
    correlation: Array
    expected: Array
    sd: Array


@dataclass(frozen=True, eq=False)
class NuProfile:
    """The log-likelihood by nu for each parameter, and that of the fit itself."""

    curves: dict[str, pd.Series]
    llf: float


@dataclass(frozen=True, eq=False)
class History:
    """The objective at each iteration. It `climbs` to its maximum unless it is a noisy trace."""

    algorithm: str
    objective: Array
    climbs: bool


@dataclass(frozen=True, eq=False)
class Band:
    """A curve with pointwise limits. `label` is None for the only curve of a plot."""

    label: str | None
    x: Array
    estimate: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class Smooth:
    """A smooth's curves, and the data behind them. `by` codes each observation's curve."""

    response: str
    bands: list[Band]
    observations: Observations
    x: Positions
    by: Positions | None


@dataclass(frozen=True, eq=False)
class ShiftedEstimate:
    """One parameter's estimates, indexed by the shift in an observation."""

    parameter: str
    normal: pd.Series
    robust: pd.Series
    family: str  # the name of the robust one


class PlotSource(Protocol):
    """Makes each record when a plot asks for it. None stands for the model's first or usual."""

    @property
    def has_weights(self) -> bool:
        """Whether the weights can differ from 1."""

    @property
    def responses(self) -> Sequence[str]: ...

    def check_response(self, response: str | None) -> None: ...

    def units(self, level: Any = None, response: str | None = None) -> Units: ...

    def observations(self, response: str | None, kind: str = "normalised") -> Observations: ...

    def trajectories(
        self,
        x: Hashable | None,
        response: str | None,
        by: Hashable | None,
        groups: Hashable | None,
        scale: str,
    ) -> Trajectories: ...

    def means(
        self,
        factor: Any,
        by: Any,
        at: Any,
        alpha: float,
        weights: str,
        scale: str,
        response: str | None,
        letters: bool,
        sort: bool,
        adjust: str | None,
    ) -> Means: ...

    def coefficients(self, beside: Any, alpha: float) -> dict[str, pd.DataFrame]:
        """`Results.tidy` of this fit and of those beside it, by their names in a legend."""

    def effects(self, term: str | None, column: str | None, response: str | None) -> Effects: ...

    def error_quantiles(self, probability: Array) -> tuple[str, Array]:
        """The name and the quantiles of the fitted law of the residuals."""

    def correlogram(
        self, time: Hashable | None, lags: int, response: str | None, groups: Hashable | None
    ) -> Correlogram: ...

    def nu_profile(self, nu: Sequence[float] | None) -> NuProfile: ...

    def history(self) -> History: ...

    def smooth(self, variable: str | None, alpha: float, scale: str) -> Smooth: ...

    def marginal_correlation(self, time: Hashable | None, at: Any) -> pd.DataFrame:
        """A column for each pair of responses."""

    def contamination(
        self,
        row: Hashable,
        shifts: Sequence[float] | None,
        response: str | None,
        parameter: str | None,
    ) -> list[ShiftedEstimate]:
        """For one parameter, or for each fixed effect."""
