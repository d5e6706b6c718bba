"""A progress bar that costs nothing until a run has lasted long enough to want one."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from tlmm.errors import check_choice

T = TypeVar("T")
_PATIENCE = 2.0  # seconds before "auto" shows a bar


def _has_a_viewer() -> bool:
    """In a terminal or a notebook. Under pythonw there is no stderr, and a stand-in may be bare."""
    if sys.stderr is None or getattr(sys.stderr, "closed", False):
        return False
    return "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()


def tracked(
    items: Iterable[T], progress: bool | str, label: str, total: int | None = None
) -> Iterator[T]:
    """With "auto", the bar appears only in a terminal or a notebook, and only in a long run."""
    check_choice("progress", progress, ("auto", True, False))
    is_automatic = progress == "auto"
    wanted = _has_a_viewer() if is_automatic else bool(progress) and sys.stderr is not None
    due = time.monotonic() + (_PATIENCE if is_automatic else 0)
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
