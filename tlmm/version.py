"""The version of tlmm, and the stamp by which a pickle is refused in any other."""

from typing import Any

from tlmm.errors import TlmmError

VERSION = "0.4.0"


def check_pickled_by(version: str) -> None:
    """Pickles name this function, so it keeps its name and its module in every version."""
    if version != VERSION:
        raise TlmmError(
            f"This was pickled by tlmm {version}, and this is tlmm {VERSION}. A pickle only passes "
            f"a fit between processes of one version. Fit the model again, or install {version}."
        )


class _Stamp:
    def __reduce__(self) -> tuple[Any, ...]:
        return check_pickled_by, (VERSION,)


class Stamped:
    """The stamp comes first in a pickle, so it is read before anything that may have changed."""

    def __getstate__(self) -> dict[str, Any]:
        return {"_stamp": _Stamp(), **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in state.items() if name != "_stamp"})
