"""What the names in a formula stand for: columns, tlmm's functions, or the caller's own objects."""

import ast
import builtins
import keyword
import re
from collections.abc import Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from tlmm.data.columns import unknown_column
from tlmm.errors import FormulaError, TlmmError, suggestion

_TOKEN = re.compile(
    r"""'[^']*'|"[^"]*"|`[^`]*`|\d[\w.]*|(?:[^\W\d]|(?<![)\]])\.[^\W\d])[\w.]*(?:\s*\()?|."""
)
_R_NAMES = {
    "TRUE": "True",
    "FALSE": "False",
    "as.factor": "factor",
    "Boundary.knots": "boundary_knots",
}
FACTOR_CALLS = ("C", "factor", "relevel")


class Scope:
    """Formulaic sees only plain identifiers. Other column names travel under aliases."""

    def __init__(
        self, names: list[Hashable], rows: int, caller: Mapping[str, Any], provided: Collection[str]
    ) -> None:
        self.names, self.rows, self._caller, self._provided = names, rows, caller, provided
        self.columns: dict[str, Hashable] = {}  # by identifier
        self.as_factor: set[str] = set()
        self._shown: dict[str, str] = {}
        self._objects: dict[str, Any] | bytes = {}

    def _alias(self, name: str, shown: str) -> str:
        plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
        if plain and name not in self._provided:
            return name
        for alias, known in self._shown.items():
            if known == shown:
                return alias
        self._shown[alias := f"_column{len(self._shown)}_"] = shown
        self.columns[alias] = name
        return alias

    def rewrite(self, text: str, code: bool = False) -> str:
        """Python's spelling of formula text, or with `code` of an expression."""
        result, brackets = [], [code]
        for match in _TOKEN.finditer(text):
            token = match.group()
            if token in "([{":
                brackets.append(brackets[-1] or token != "(")
            elif token in ")]}":
                brackets.pop()
            elif token == "^" and brackets[-1]:
                token = "**"
            elif token[0] == "`":
                if token[1:-1] not in self.names:
                    raise unknown_column(token[1:-1], self.names)
                token = self._alias(token[1:-1], token if brackets[-1] else token[1:-1])
            elif token.endswith("("):
                brackets.append(True)
                token = _R_NAMES.get(name := token[:-1].strip(), name) + "("
            elif (
                token in self.names
                and token[0] not in "0123456789"
                and not re.match(r"\s*=[^=]", text[match.end() :])
            ):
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
                f"{self.shown(code)!r} is not a valid expression. Check its spelling."
            ) from error
        nodes = list(ast.walk(tree))
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        bound |= {
            node.id
            for node in nodes
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }
        called, used = {id(node.func) for node in nodes if isinstance(node, ast.Call)}, []
        for node in nodes:
            if isinstance(node, ast.Name) and node.id not in bound:
                if node.id in self.columns or (
                    node.id in self.names and node.id not in self._provided
                ):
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
        return list(dict.fromkeys(used))

    def _capture(self, name: str, called: bool) -> None:
        # tlmm's functions win, so that a C or an I left over in a notebook cannot change a formula.
        value: Any = self._caller.get(name)
        own = callable(value) and len(name) > 1 and name not in FACTOR_CALLS
        if name in self._provided and not (own if called else name in self._caller):
            return
        if name not in self._caller:
            if hasattr(builtins, name):
                return
            if called:
                raise FormulaError(
                    f"There is no function {name!r}. {suggestion(name, self._provided)}"
                )
            raise unknown_column(name, self.names)
        per_row = (
            isinstance(value, list | np.ndarray)
            or hasattr(value, "columns")
            or hasattr(value, "to_numpy")
        )
        if per_row and np.shape(value)[:1] == (self.rows,):
            raise FormulaError(
                f"{name!r} has a value for each row but is not a column of the data, so it cannot follow rows "
                "that are dropped. Put it in the data, and name the column alone."
            )
        self.objects[name] = value

    @contextmanager
    def naming_odd_columns(self, formula: Any) -> Iterator[None]:
        """Where a formula fails and holds a column's name that needs backticks, say that instead."""
        try:
            yield
        except TlmmError as error:
            bare = re.sub("`[^`]*`", "", str(formula))
            odd = [
                name
                for name in self.names
                if isinstance(name, str) and re.search(r"[^\w.]", name.strip())
            ]
            if found := [name for name in odd if name in bare]:
                raise FormulaError(
                    f"Put the column's name in backticks: `{max(found, key=len)}`."
                ) from error
            raise

    def close(self) -> None:
        """Let go of the caller's namespace."""
        self._caller = {}

    @property
    def objects(self) -> dict[str, Any]:
        if isinstance(self._objects, bytes):
            import cloudpickle

            self._objects = cloudpickle.loads(self._objects)
        assert isinstance(self._objects, dict)
        return self._objects

    def __getstate__(self) -> dict[str, Any]:
        """Functions from a notebook are pickled by value, and loaded only when a prediction needs them."""
        import cloudpickle

        objects = self._objects
        return vars(self) | {
            "_objects": cloudpickle.dumps(objects)
            if objects and isinstance(objects, dict)
            else objects
        }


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
