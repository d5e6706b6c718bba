"""A progress bar that costs nothing until a run has lasted long enough to want one."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from tlmm.errors import check_choice

T = TypeVar("T")
_PATIENCE = 2.0  # seconds before "auto" shows a bar


def tracked(
    items: Iterable[T], progress: bool | str, label: str, total: int | None = None
) -> Iterator[T]:
    """With "auto", the bar appears only in a terminal or a notebook, and only in a long run."""
    check_choice("progress", progress, ("auto", True, False))
    in_terminal = progress == "auto" and sys.stderr.isatty()
    in_notebook = progress == "auto" and "ipykernel" in sys.modules
    wanted = progress is True or in_terminal or in_notebook
    due = time.monotonic() + (0 if progress is True else _PATIENCE)
    bar = None
    try:
        for done, item in enumerate(items):
            if wanted and bar is None and time.monotonic() >= due:
                from tqdm import tqdm

                bar = tqdm(desc=label, total=total, initial=done, leave=False)
            if bar is not None:
                bar.update()
            yield item
    finally:
        if bar is not None:
            bar.close()
