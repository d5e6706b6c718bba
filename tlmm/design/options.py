"""The options of a model: those that the user names, and those that tlmm chooses."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any

from tlmm.covariance.structure import Correlation, by_of, coordinates_of
from tlmm.design.covariance.times import check_correlation
from tlmm.errors import ModelError, check_choice
from tlmm.families.named_families import AnyFamily, Normal, check_family, column_of_nu


@dataclass(frozen=True)
class Censored:
    """Responses known only to lie beyond a limit, such as an assay's limit of detection.

    In a flagged row the recorded response is the limit, which may differ from row to row. A row
    whose flag is missing is left out.

    Parameters
    ----------
    below, above : str, optional
        Columns of true and false, or of 1 and 0. Where one is true, the value lies below or above
        the response as the formula computes it.

    Examples
    --------
    >>> sleep = tlmm.datasets.load("sleepstudy")
    >>> sleep = sleep.assign(slow=sleep["Reaction"] > 350, y=sleep["Reaction"].clip(upper=350))
    >>> censored = tlmm.Censored(above="slow")
    >>> fit = tlmm.fit("y ~ Days + (Days | Subject)", sleep, tlmm.Normal(), censored=censored)
    >>> fit.params.round(1).tolist()
    [250.8, 10.6]
    """

    below: Hashable | None = None
    above: Hashable | None = None

    def __post_init__(self) -> None:
        if self.below is None and self.above is None:
            raise ModelError("Censored needs a column of flags: write Censored(below='flag').")
        if not isinstance(self.below, Hashable) or not isinstance(self.above, Hashable):
            raise ModelError(
                "Censored takes the names of columns. Put the flags in the data, and give the "
                "column's name."
            )

    @property
    def columns(self) -> list[Hashable]:
        return [name for name in (self.below, self.above) if name is not None]


@dataclass(frozen=True)
class Options:
    """What the user asks for besides the formula.

    Attributes
    ----------
    family
        The law of the effects and the errors. With None, `tlmm.defaults` chooses.
    correlation
        The errors' correlation structure, or None.
    groups
        The column, or a tuple of columns, that names the subject or the correlated rows.
    variance_by
        The column whose levels each have an error scale.
    weights
        The column of known weights.
    random_structure
        Which random effects are correlated.
    response_structure
        Whether the errors of several responses are correlated.
    variance
        The formula for the log of the error scale.
    censored
        The columns that flag censored rows, or None.
    """

    family: AnyFamily | None
    correlation: Correlation | None = None
    groups: Hashable | None = None
    variance_by: Hashable | None = None
    weights: Hashable | None = None
    random_structure: str = "unstructured"
    response_structure: str = "unstructured"
    variance: str | None = None
    censored: Censored | None = None

    def __post_init__(self) -> None:
        if self.family is not None:
            check_family(self.family)
        check_choice("response_structure", self.response_structure, ("unstructured", "diagonal"))
        if self.correlation is not None:
            check_correlation(self.correlation)
        if self.censored is not None and not isinstance(self.censored, Censored):
            raise ModelError(
                "censored says which side each column of flags is for. Write "
                "censored=tlmm.Censored(below='flag'), or above=."
            )
        if self.variance is not None and not isinstance(self.variance, str):
            raise ModelError(
                "variance takes the terms of a formula, such as 'log(dose) + arm', not a "
                f"{type(self.variance).__name__}. For known precisions, use weights=."
            )
        for option in ("groups", "variance_by", "weights", "nu_by", "correlation_by", "time"):
            value = getattr(self, option)
            if not isinstance(value, Hashable):
                argument = option.removeprefix("nu_").removeprefix("correlation_")
                raise ModelError(
                    f"{argument} takes the name of a column, not a "
                    f"{type(value).__name__}. Put the values in the data, and give the column's "
                    "name."
                )

    @property
    def nu_by(self) -> Hashable | None:
        return column_of_nu(self.family)

    @property
    def correlation_by(self) -> Hashable | None:
        return by_of(self.correlation)

    @property
    def coordinates(self) -> tuple[Hashable, ...]:
        return coordinates_of(self.correlation)

    @property
    def time(self) -> Hashable | None:
        return self.correlation.time if self.correlation else None

    @property
    def group_columns(self) -> tuple[Hashable, ...]:
        if self.groups is None:
            return ()
        return self.groups if isinstance(self.groups, tuple) else (self.groups,)

    @property
    def columns(self) -> list[Hashable]:
        named = (*self.group_columns, self.variance_by, self.weights, self.nu_by, self.time)
        of_structure = (self.correlation_by, *self.coordinates)
        flags = self.censored.columns if self.censored else ()
        return [name for name in (*named, *of_structure, *flags) if name is not None]


@dataclass(frozen=True)
class Chosen:
    """What the user named is None or empty here.

    Attributes
    ----------
    family, cov_type
        As for `fit`.
    reason
        Why the family is not `StudentT`, in words that follow "as".
    spread
        The terms of `variance=`.
    """

    family: AnyFamily | None = None
    reason: str = ""
    spread: tuple[str, ...] = ()
    cov_type: str | None = None

    @property
    def variance(self) -> str | None:
        return " + ".join(self.spread) or None

    @property
    def is_for_ties(self) -> bool:
        return self.family == Normal()

    def as_options(self) -> dict[str, Any]:
        options = {"family": self.family, "variance": self.variance, "cov_type": self.cov_type}
        return {name: value for name, value in options.items() if value is not None}

    def kept_after(self, changed: Collection[str]) -> "Chosen | None":
        """What still stands when an update names these options. None leaves all to be chosen."""
        if "censored" in changed or not self.as_options():
            return None
        names_spread = "variance" in changed or "variance_by" in changed
        return replace(self, spread=()) if names_spread else self
