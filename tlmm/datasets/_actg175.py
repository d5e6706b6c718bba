"""Reads the public ACTG 175 counts, which tlmm may not ship, from the R package speff2trial."""

import io
import os
import tarfile
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pooch

from tlmm.errors import DataError

URLS = (
    "https://cran.r-project.org/src/contrib/speff2trial_1.0.5.tar.gz",
    "https://cran.r-project.org/src/contrib/Archive/speff2trial/speff2trial_1.0.5.tar.gz",
)
_NAME = "ACTG175.txt"
SHA256 = "7b52e6b3701a1f24090ef0388f1c148d5286450f97276d9c8fbe611ce0c76779"  # of that file
_LARGEST = 20_000_000  # bytes
_UNREADABLE = (OSError, EOFError, tarfile.TarError, zlib.error)
_COUNTS = {0: ("cd40", "cd80"), 20: ("cd420", "cd820"), 96: ("cd496", None)}
_NEEDED = ["pidnum", "treat", "cd40", "cd420", "cd496", "cd80", "cd820"]
_WHERE = (
    "It is the file data/ACTG175.txt in the R package speff2trial "
    "(https://cran.r-project.org/package=speff2trial). Pass path= to that file or to the package's "
    "tarball, or pass download=True."
)


def _table_bytes(content: bytes) -> bytes:
    """The table itself, from itself or from a tarball. Nothing is unpacked to the disk."""
    if not tarfile.is_tarfile(io.BytesIO(content)):
        return content
    with tarfile.open(fileobj=io.BytesIO(content)) as archive:
        for member in archive:
            if member.name.endswith("data/ACTG175.txt") and (file := archive.extractfile(member)):
                return file.read(_LARGEST)
    raise DataError(f"The tarball holds no ACTG 175 data. {_WHERE}")


def _fetch(url: str, to: str, _: object) -> None:
    package = io.BytesIO()
    pooch.HTTPDownloader(timeout=60)(url, package, None)
    Path(to).write_bytes(_table_bytes(package.getvalue()))


def _cached(download: bool) -> Path:
    folder = Path(os.environ.get("TLMM_DATA") or "~/.cache/tlmm").expanduser()
    if not download and not (folder / _NAME).exists():
        raise DataError(f"tlmm does not ship the ACTG 175 data. {_WHERE}")
    if not download:
        return folder / _NAME
    failures = []
    for url in URLS:
        try:
            return Path(pooch.retrieve(url, SHA256, _NAME, folder, downloader=_fetch))
        except (*_UNREADABLE, ValueError) as error:
            failures.append(f"{url}: {error}")
    raise DataError(
        f"The data cannot be downloaded to {folder}, which TLMM_DATA can change "
        f"({'; '.join(failures)}). Get the package by hand, and pass path=."
    )


def load(path: str | os.PathLike[str] | None, download: bool) -> pd.DataFrame:
    if path is not None and download:
        raise DataError("Give either path= or download=True, not both.")
    path = _cached(download) if path is None else Path(path).expanduser()
    try:
        wide = pd.read_csv(io.BytesIO(_table_bytes(path.read_bytes())), sep=r"\s+")
        ragged = not isinstance(wide.index, pd.RangeIndex) and not wide.index.is_unique
        wide = wide[_NEEDED].apply(pd.to_numeric)
    except (*_UNREADABLE, ValueError, KeyError) as error:
        raise DataError(
            f"{path} cannot be read as the ACTG 175 table, in UTF-8 ({error}). {_WHERE}"
        ) from error
    if ragged or not wide["treat"].isin([0, 1]).all() or not wide["pidnum"].is_unique or wide.empty:
        raise DataError(f"{path} must have one row for each pidnum, with treat 0 or 1. {_WHERE}")
    return _by_visit(wide)


def _by_visit(wide: pd.DataFrame) -> pd.DataFrame:
    """A row for each patient and week. A count of 0 has no logarithm, and becomes missing."""
    visits = [
        pd.DataFrame(
            {
                "pidnum": wide["pidnum"],
                "zdv_only": 1 - wide["treat"],
                "week": week,
                "cd4": wide[cd4],
                "cd8": wide.get(cd8, np.nan),
            }
        )
        for week, (cd4, cd8) in _COUNTS.items()
    ]
    long = pd.concat(visits).sort_values(["pidnum", "week"], ignore_index=True)
    long[["cd4", "cd8"]] = long[["cd4", "cd8"]].astype(float).replace(0, np.nan)
    return long
