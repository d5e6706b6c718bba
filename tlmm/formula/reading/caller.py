"""The names that the caller's line can see, and copies of their values that later changes miss."""

import inspect
import pickle
import sys
import threading
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import cached_property, reduce
from types import CodeType, FrameType
from typing import Any

import cloudpickle

from tlmm.errors import caller

UNREACHABLE = object()  # the value of a variable that hides a global, but cannot be read
_PICKLING = threading.Lock()


def _inner_codes(code: CodeType) -> list[CodeType]:
    return [constant for constant in code.co_consts if isinstance(constant, CodeType)]


def _enclosing(outer: CodeType, code: CodeType) -> list[CodeType]:
    """The blocks that `code` is written in, from the innermost out to `outer`. Empty if none."""
    for inner in _inner_codes(outer):
        if inner is code:
            return [outer]
        blocks = _enclosing(inner, code)
        if blocks:
            return [*blocks, outer]
    return []


def _stack(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back


def _is_function(code: CodeType) -> bool:
    return bool(code.co_flags & inspect.CO_OPTIMIZED)


def _variables(code: CodeType, frame: FrameType | None) -> Mapping[str, Any]:
    """A block's variables. Those of a function that has returned cannot be read."""
    values = {} if frame is None else dict(frame.f_locals)
    if not _is_function(code):
        return values
    return dict.fromkeys(code.co_varnames + code.co_cellvars, UNREACHABLE) | values


class CallerNames:
    """Python's own rule: the caller's block, then those that it is written in, then the globals.

    A name inside a formula is text to the compiler, so a comprehension, a lambda or a nested
    function does not carry it along. It is read from the frame of the enclosing function.
    Values that an earlier fit has `kept` come before all.
    """

    def __init__(self, frame: FrameType, kept: Mapping[str, Any] | None = None) -> None:
        self._frame = frame
        self._kept = kept or {}
        self.globals = frame.f_globals

    def _enclosing_blocks(self) -> list[CodeType]:
        code = self._frame.f_code
        if not _is_function(code):
            return []
        candidates = [frame.f_code for frame in _stack(self._frame.f_back)]
        outermost, is_nested, _ = code.co_qualname.partition(".<locals>")
        if is_nested:  # in a function that may have returned
            first, *others = outermost.split(".")
            with suppress(KeyError, AttributeError):
                function = reduce(getattr, others, self.globals[first])
                candidates.append(inspect.unwrap(function).__code__)
        in_file = [outer for outer in candidates if outer.co_filename == code.co_filename]
        return max((_enclosing(outer, code) for outer in in_file), key=len, default=[])

    def _running(self, code: CodeType) -> FrameType | None:
        """The nearest frame of a block in this thread, or else its only one in any thread."""
        for frame in _stack(self._frame.f_back):
            if frame.f_code is code:
                return frame
        stacks = map(_stack, sys._current_frames().values())
        frames = [frame for stack in stacks for frame in stack if frame.f_code is code]
        return frames[0] if len(frames) == 1 else None

    @cached_property
    def visible(self) -> Mapping[str, Any]:
        variables = _variables(self._frame.f_code, self._frame)
        outer = [
            _variables(code, self._running(code))
            for code in self._enclosing_blocks()
            if _is_function(code) or code.co_name == "<module>"  # a class hides its variables
        ]
        return ChainMap(self._kept, variables, *outer, self.globals)  # type: ignore[arg-type]


def snapshot(value: Any) -> Any:
    """A copy of a value. That of a function which the caller wrote has copies of what it reads.

    What cannot be copied is shared, and `design.checks.stability` notices if it changes.
    """
    home = sys.modules.get(caller()[0].f_globals.get("__name__", ""))
    with _PICKLING, ExitStack() as stack:
        if home and home.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(home)
            stack.callback(cloudpickle.unregister_pickle_by_value, home)
        with suppress(TypeError, ValueError, RuntimeError, pickle.PicklingError):
            return cloudpickle.loads(cloudpickle.dumps(value))
    return value
