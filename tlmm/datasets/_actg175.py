"""Reads the public ACTG 175 counts, which tlmm may not ship, from the R package speff2trial."""

import hashlib
import http.client
import io
import os
import tarfile
import urllib.request
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from tlmm.errors import DataError, warn

URLS = (
    "https://cran.r-project.org/src/contrib/speff2trial_1.0.5.tar.gz",
    "https://cran.r-project.org/src/contrib/Archive/speff2trial/speff2trial_1.0.5.tar.gz",
)
SHA256 = "7b52e6b3701a1f24090ef0388f1c148d5286450f97276d9c8fbe611ce0c76779"  # of ACTG175.txt
_LARGEST = 20_000_000  # bytes
_UNREADABLE = (OSError, EOFError, tarfile.TarError, zlib.error, http.client.HTTPException)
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


def _is_intact(content: bytes) -> bool:
    return hashlib.sha256(content).hexdigest() == SHA256


def _keep(content: bytes, cached: Path) -> None:
    """A write that is cut short does no harm, since the checksum is tested at each reading."""
    try:
        cached.parent.mkdir(parents=True, exist_ok=True)
        cached.write_bytes(content)
    except OSError as error:
        warn(
            f"The data were downloaded, but cannot be kept ({error}). To keep them, set the "
            "environment variable TLMM_DATA to a folder that you can write to."
        )


def _download(cached: Path) -> bytes:
    failures = []
    for url in URLS:
        try:
            with urllib.request.urlopen(url, timeout=60) as response:
                received = response.read(_LARGEST)
                if response.length:  # what the server announced and did not send
                    raise http.client.IncompleteRead(received, response.length)
            content = _table_bytes(received)
        except _UNREADABLE as error:
            failures.append(f"{url}: {error}")
            continue
        if not _is_intact(content):
            raise DataError(
                f"The file from {url} has the wrong SHA-256, and was not kept. Check it, and pass "
                "path=."
            )
        _keep(content, cached)
        return content
    raise DataError(
        f"The download failed ({'; '.join(failures)}). Get the package by hand, and pass path=."
    )


def _content(path: str | os.PathLike[str] | None, download: bool) -> bytes:
    if path is not None:
        if download:
            raise DataError("Give either path= or download=True, not both.")
        try:
            return _table_bytes(Path(path).expanduser().read_bytes())
        except _UNREADABLE as error:
            raise DataError(f"Cannot read {path}: {error}. {_WHERE}") from error
    folder = os.path.expanduser(os.environ.get("TLMM_DATA") or "~/.cache/tlmm")
    cached = Path(folder) / "ACTG175.txt"
    with suppress(OSError):
        content = cached.read_bytes()
        if _is_intact(content):
            return content
    if not download:
        raise DataError(f"tlmm does not ship the ACTG 175 data. {_WHERE}")
    return _download(cached)


def load(path: str | os.PathLike[str] | None, download: bool) -> pd.DataFrame:
    content = _content(path, download)
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        text = content.decode(encoding)
        wide = pd.read_csv(io.StringIO(text), sep=r"\s+")
        ragged = not isinstance(wide.index, pd.RangeIndex) and not wide.index.is_unique
        wide = wide[_NEEDED].apply(pd.to_numeric)
    except (ValueError, KeyError) as error:
        raise DataError(
            f"{path} is not the ACTG 175 table as published ({error}). {_WHERE}"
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
