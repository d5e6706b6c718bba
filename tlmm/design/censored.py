"""The option that says which rows hold a limit in the place of their value."""

from collections.abc import Hashable
from dataclasses import dataclass

from tlmm.errors import ModelError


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
