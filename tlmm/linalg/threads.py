"""Threads: BLAS is kept to one while tlmm works, and tlmm's long passes take its place.

A fit makes thousands of small calls. With several threads, each call waits for the slowest, which
on a busy machine is one that the system has set aside. Only a large factorisation gains from them.
A pass over the data, however, is made of independent batches, which threads can share.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

_LARGE = 3000  # the order of a matrix whose factorisation takes a good part of a second
_MOST_THREADS = 4  # more would mostly wait for the interpreter's lock
_BATCHES_FOR_A_THREAD = 4

Arguments = ParamSpec("Arguments")
Batch = TypeVar("Batch")
Result = TypeVar("Result")

_IS_WORKER = ContextVar("is_worker", default=False)


class _Limit:
    """The limit is the whole process's, so the first call sets it and the last one lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_calls = self._n_large = 0
        self._limiter: Any = None
        self._n_allowed = 1

    @cached_property
    def _blas(self) -> ThreadpoolController:
        import scipy.linalg  # noqa: F401 - its BLAS must be loaded before it can be found

        return ThreadpoolController().select(user_api="blas")

    @property
    def n_allowed(self) -> int:
        """The threads that BLAS had, which is how users and clusters set a limit."""
        return 1 if self._limiter is None else self._n_allowed

    def count(self, calls: int = 0, large: int = 0) -> None:
        with self._lock:
            self._n_calls += calls
            self._n_large += large
            is_wanted = self._n_calls > 0 and not self._n_large
            if is_wanted and self._limiter is None:
                had = [library.num_threads for library in self._blas.lib_controllers]
                self._n_allowed = min(had, default=os.cpu_count() or 1)
                self._limiter = self._blas.limit(limits=1)
            elif not is_wanted and self._limiter is not None:
                self._limiter.restore_original_limits()
                self._limiter = None


_LIMIT = _Limit()


def on_one_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @wraps(function)
    def limited(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        _LIMIT.count(1)
        try:
            return function(*args, **kwargs)
        finally:
            _LIMIT.count(-1)

    return limited


@contextmanager
def threads_for(order: int) -> Iterator[None]:
    """The threads that the process had, if a matrix of this order is large."""
    is_large = int(order >= _LARGE)
    _LIMIT.count(large=is_large)
    try:
        yield
    finally:
        _LIMIT.count(large=-is_large)


@contextmanager
def as_worker() -> Iterator[None]:
    """For one of many fits that share the cores: its passes stay on its own thread."""
    token = _IS_WORKER.set(True)
    try:
        yield
    finally:
        _IS_WORKER.reset(token)


def in_threads(work: Callable[[Batch], Result], batches: Sequence[Batch]) -> list[Result]:
    """The batches' results in their order, so that a sum does not depend on the threads."""
    count = min(_LIMIT.n_allowed, _MOST_THREADS, len(batches) // _BATCHES_FOR_A_THREAD)
    if count < 2 or _IS_WORKER.get():
        return [work(batch) for batch in batches]
    on_errors: dict[str, Any] = dict(np.geterr())

    def as_the_caller_would(batch: Batch) -> Result:
        with as_worker(), np.errstate(**on_errors):
            return work(batch)

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(as_the_caller_would, batches))
