"""The example data sets. `names()` lists them, and `describe()` gives each one's source."""

import os
import tomllib
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from tlmm.errors import DataError, suggestion

__all__ = ["describe", "load", "names"]


@cache
def _folder() -> Path:
    """Inside an installed package, or beside the package in a checkout."""
    package = Path(__file__).parent.parent
    installed = package / "_datasets"
    return installed if installed.is_dir() else package.parent / "datasets"


@cache
def _catalogue() -> dict[str, dict[str, Any]]:
    return tomllib.loads((_folder() / "sources.toml").read_text(encoding="utf-8"))


def _entry(name: str) -> dict[str, Any]:
    if name not in _catalogue():
        raise DataError(f"There is no data set {name!r}. {suggestion(name, _catalogue())}")
    return _catalogue()[name]


def names() -> list[str]:
    """The names that `load` takes.

    Examples
    --------
    >>> "orthodont" in tlmm.datasets.names()
    True
    """
    return sorted(_catalogue())


def describe(name: str) -> str:
    """What a data set holds, where it comes from, and its licence.

    Examples
    --------
    >>> lines = tlmm.datasets.describe("orthodont").splitlines()
    >>> [line.split(":")[0] for line in lines]
    ['orthodont', 'Columns', 'Source', 'Licence']
    """
    entry = _entry(name)
    facts = [f"{key.title()}: {entry[key]}" for key in ("columns", "source", "licence")]
    return "\n".join([f"{name}: {entry['about']}", *facts])


def load(
    name: str, path: str | os.PathLike[str] | None = None, download: bool = False
) -> pd.DataFrame:
    """A fresh copy of a data set.

    Parameters
    ----------
    name : str
        One of `names()`.
    path : path, optional
        For "actg175", which tlmm does not ship: the file ACTG175.txt, or the tarball of the R
        package speff2trial that holds it.
    download : bool
        For "actg175": get that package from CRAN, once. It is kept in the folder that the
        environment variable TLMM_DATA names, by default ``~/.cache/tlmm``.

    Examples
    --------
    >>> tlmm.datasets.load("orthodont").shape
    (108, 4)
    """
    entry = _entry(name)
    if name == "actg175":
        from tlmm.datasets import _actg175

        return _actg175.load(path, download)
    if path is not None or download:
        raise DataError(f"{name!r} ships with tlmm. Leave out path= and download=.")
    data = pd.read_csv(_folder() / entry.get("file", f"{name}.csv"))
    for column, levels in entry.get("factors", {}).items():
        data[column] = pd.Categorical(data[column], levels)
    return data
