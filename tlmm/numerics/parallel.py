"""Long runs: a progress bar, and joblib, with results that do not depend on the workers."""

import sys
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any, TypeVar

from tlmm.errors import ModelError, check_choice
from tlmm.linalg.threads import as_worker

T = TypeVar("T")
_PATIENCE = 2.0  # seconds before "auto" shows a bar
_MOST_BATCHES = 50


def _has_a_viewer() -> bool:
    """In a terminal or a notebook. Under pythonw there is no stderr, and a stand-in may be bare."""
    if sys.stderr is None or getattr(sys.stderr, "closed", False):
        return False
    return "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()


def tracked(
    items: Iterable[T], progress: bool | str, label: str, total: int | None = None
) -> Iterable[T]:
    """With "auto", the bar appears only in a terminal or a notebook, and only in a long run."""
    check_choice("progress", progress, ("auto", True, False))
    is_automatic = progress == "auto"
    if not (_has_a_viewer() if is_automatic else progress and sys.stderr is not None):
        return items
    from tqdm import tqdm

    return tqdm(items, label, total, leave=False, delay=_PATIENCE if is_automatic else 0)


def _check_n_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and not (isinstance(n_jobs, Integral) and n_jobs):
        raise ModelError(
            f"n_jobs={n_jobs!r} is not valid. Give a number of workers, or -1 for all the cores, "
            "and give every other option by its name."
        )


def _batch(work: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
    with as_worker():
        return [work(task) for task in tasks]


def in_parallel(
    work: Callable[[Any], Any],
    tasks: Sequence[Any],
    n_jobs: int | None,
    progress: bool | str,
    label: str,
) -> list[Any]:
    from joblib import Parallel, delayed

    _check_n_jobs(n_jobs)
    size = -(-len(tasks) // _MOST_BATCHES)
    batches = (
        delayed(_batch)(work, tasks[first : first + size]) for first in range(0, len(tasks), size)
    )
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # a backend, such as multiprocessing, that returns all at the end
        parallel = Parallel(n_jobs=n_jobs)
    results = (result for batch in parallel(batches) for result in batch)
    return list(tracked(results, progress, label, len(tasks)))
