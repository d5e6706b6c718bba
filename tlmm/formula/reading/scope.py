"""What the names in a formula stand for: columns, tlmm's functions, or the caller's objects."""

import ast
import builtins
import keyword
import re
from collections.abc import Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import cloudpickle
import numpy as np

from tlmm.data.source import unknown_column
from tlmm.errors import FormulaError, TlmmError, suggestion
from tlmm.formula.reading.caller import UNREACHABLE, CallerNames, snapshot
from tlmm.formula.reading.logic import check_precedence

_TOKEN = re.compile(
    r"""'[^']*'|"[^"]*"|`[^`]*`|\d[\w.]*|(?:[^\W\d]|(?<![)\]])\.[^\W\d])[\w.]*(?:\s*\()?|."""
)
_R_NAMES = {
    "TRUE": "True",
    "FALSE": "False",
    "as.factor": "factor",
    "Boundary.knots": "boundary_knots",
}
_TIME_ATTRIBUTES = ("dt", "Timedelta", "timedelta", "timedelta64")
FACTOR_CALLS = ("C", "factor", "relevel")

Caller = CallerNames | Mapping[str, Any]  # a mapping holds what an earlier scope kept


class Scope:
    """The names that a formula can use, and those that it does.

    Formulaic sees only plain identifiers. Other column names travel under aliases.

    Attributes
    ----------
    names, rows
        The names of the data's columns, and the number of rows.
    columns
        The column that each identifier in use stands for.
    as_factor
        The identifiers that the formula makes factors of.
    as_time
        For each identifier, whether every expression that uses it converts times.
    objects
        Copies of the caller's functions and values that the formula uses.
    """

    def __init__(
        self, names: list[Hashable], rows: int, caller: Caller, provided: Collection[str]
    ) -> None:
        self.names = names
        self.rows = rows
        self._caller = caller
        self._provided = provided
        self.columns: dict[str, Hashable] = {}  # by identifier
        self.as_factor: set[str] = set()
        self.as_time: dict[str, bool] = {}
        self._shown: dict[str, str] = {}
        self._objects: dict[str, Any] | bytes = {}

    def _alias(self, name: str, shown: str) -> str:
        plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
        if plain and name not in self._provided:
            return name
        for alias, known in self._shown.items():
            if known == shown:
                return alias
        alias = f"_column{len(self._shown)}_"
        self._shown[alias] = shown
        self.columns[alias] = name
        return alias

    def rewrite(self, text: str, code: bool = False) -> str:
        """Python's spelling of formula text, or with `code` of an expression."""
        result = []
        in_code = [code]  # for each open bracket, whether it holds code and not terms
        for match in _TOKEN.finditer(text):
            token = match.group()
            if token in "([{":
                in_code.append(in_code[-1] or token != "(")
            elif token in ")]}":
                in_code.pop()
            elif token == "^" and in_code[-1]:
                token = "**"
            elif token[0] == "`":
                if token[1:-1] not in self.names:
                    raise unknown_column(token[1:-1], self.names)
                token = self._alias(token[1:-1], token if in_code[-1] else token[1:-1])
            elif token.endswith("("):
                in_code.append(True)
                function = token[:-1].strip()
                token = _R_NAMES.get(function, function) + "("
            elif token in self.names and token[0] not in "0123456789":
                is_keyword_argument = re.match(r"\s*=[^=]", text[match.end() :])
                if not is_keyword_argument:
                    token = self._alias(token, token)
            result.append(_R_NAMES.get(token, token))
        return "".join(result)

    def shown(self, text: str) -> str:
        return re.sub(
            r"_column\d+_", lambda match: self._shown.get(match.group(), match.group()), text
        )

    def claim(self, identifier: str) -> str:
        """Note that the formula uses this column."""
        if identifier not in self.columns:
            if identifier not in self.names:
                raise unknown_column(identifier, self.names)
            self.columns[identifier] = identifier
        return identifier

    def resolve(self, code: str) -> list[str]:
        """The columns that an expression uses. The caller's objects that it uses are kept."""
        try:
            tree = ast.parse(code.strip(), mode="eval")
        except (SyntaxError, ValueError, RecursionError) as error:
            raise FormulaError(
                f"{self.shown(code)!r} is not a valid expression. "
                "Check its spelling. Of R's operators, write ~ for !, % for %%, // for %/%, "
                "c(1, 2, 3) for 1:3, and x.isin(c(1, 2)) for %in%."
            ) from error
        check_precedence(tree)
        nodes = list(ast.walk(tree))
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        bound |= {
            node.id
            for node in nodes
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        used = []
        for node in nodes:
            if isinstance(node, ast.Name) and node.id not in bound:
                is_column = node.id in self.names and node.id not in self._provided
                if is_column or node.id in self.columns:
                    used.append(self.claim(node.id))
                else:
                    self._capture(node.id, id(node) in called)
            elif (
                isinstance(node, ast.Call)
                and getattr(node.func, "id", "") in FACTOR_CALLS
                and node.args
            ):
                self.as_factor.add(getattr(node.args[0], "id", ""))
            elif _is_huge_power(node):
                raise FormulaError(
                    f"{self.shown(code)!r} holds a huge power of a constant. Write the number out."
                )
        converts_times = any(getattr(node, "attr", "") in _TIME_ATTRIBUTES for node in nodes)
        for name in used:
            self.as_time[name] = converts_times and self.as_time.get(name, True)
        return list(dict.fromkeys(used))

    def _capture(self, name: str, called: bool) -> None:
        """Keep the caller's object of this name, unless the name is tlmm's or Python's."""
        caller = self._caller
        visible = caller.visible if isinstance(caller, CallerNames) else caller
        value: Any = visible.get(name)
        if called:
            # A C or an I left over in a notebook must not change a formula.
            overrides = callable(value) and len(name) > 1 and name not in FACTOR_CALLS
        else:
            overrides = name in visible and value is not UNREACHABLE
        if name in self._provided and not overrides:
            return
        if value is UNREACHABLE and not hasattr(builtins, name):
            raise FormulaError(
                f"{name!r} is a variable of a function that has returned, or has not yet set it. "
                f"Write its value into the formula with an f-string, or give the function that "
                f"calls tlmm the argument {name}={name}."
            )
        if name not in visible or value is UNREACHABLE:
            if hasattr(builtins, name):
                return
            if called and name == "Q":
                raise FormulaError('In place of Q("name"), put the name in backticks: `name`.')
            if called:
                raise FormulaError(
                    f"There is no function {name!r}. {suggestion(name, self._provided)}"
                )
            raise unknown_column(name, self.names)
        is_array = (
            isinstance(value, list | np.ndarray)
            or hasattr(value, "columns")
            or hasattr(value, "to_numpy")
        )
        if is_array and np.shape(value)[:1] == (self.rows,):
            raise FormulaError(
                f"{name!r} has a value for each row but is not a column of the data, so it cannot "
                "follow rows that are dropped. Put it in the data, and name the column alone."
            )
        if name not in self.objects:
            self.objects[name] = snapshot(value)

    @contextmanager
    def naming_odd_columns(self, formula: Any) -> Iterator[None]:
        """Where a formula fails and holds a name that needs backticks, say that instead."""
        try:
            yield
        except TlmmError as error:
            bare = re.sub("`[^`]*`", "", str(formula))
            odd = [
                name
                for name in self.names
                if isinstance(name, str) and re.search(r"[^\w.]", name.strip())
            ]
            unquoted = [name for name in odd if name in bare]
            if unquoted:
                raise FormulaError(
                    f"Put the column's name in backticks: `{max(unquoted, key=len)}`."
                ) from error
            raise

    def close(self) -> None:
        """Let go of the caller's namespace."""
        self._caller = {}

    @property
    def objects(self) -> dict[str, Any]:
        if isinstance(self._objects, bytes):
            self._objects = cloudpickle.loads(self._objects)
        assert isinstance(self._objects, dict)
        return self._objects

    def __getstate__(self) -> dict[str, Any]:
        """A notebook's functions are pickled by value, and loaded only when they are needed."""
        objects = self._objects
        if objects and isinstance(objects, dict):
            objects = cloudpickle.dumps(objects)
        return vars(self) | {"_objects": objects}


def _is_huge_power(node: ast.AST) -> bool:
    """Whether whole-number arithmetic on constants could run for hours."""
    if not isinstance(node, ast.BinOp) or not isinstance(node.op, ast.Pow | ast.LShift):
        return False
    inside = [part for side in (node.left, node.right) for part in ast.walk(side)]
    if any(isinstance(part, ast.Name) for part in inside):
        return False
    powers = [part.value for part in ast.walk(node.right) if isinstance(part, ast.Constant)]
    repeated = any(isinstance(part, ast.Pow | ast.LShift) for part in inside)
    return repeated or any(isinstance(power, int) and power > 400 for power in powers)
