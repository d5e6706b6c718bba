"""Undoes the transform of a response, such as log(y + 1).

A monotone function keeps quantiles and not means. So the ends of an interval stay the ends of an
interval, and under a symmetric family a back-transformed mean is a median.
"""

import ast
from dataclasses import dataclass
from typing import Any

import numpy as np

from tlmm.design.design import Design
from tlmm.errors import ModelError, check_choice
from tlmm.formula.expressions import Expression, namespace
from tlmm.formula.functions import FUNCTIONS
from tlmm.linalg.arrays import Array
from tlmm.report.label_record import Note, mentioned


@dataclass(frozen=True)
class _Step:
    """x + constant, x * constant, x ** constant or log(x). `sign` is that of x in a power."""

    kind: str
    constant: float = 1.0
    sign: float = 1.0

    def undo(self, values: Array) -> tuple[Array, Any]:
        """The inverse and its slope. What lies beyond a power's range is taken to its end."""
        if self.kind == "add":
            return values - self.constant, 1.0
        if self.kind == "multiply":
            return values / self.constant, 1 / self.constant
        with np.errstate(divide="ignore", over="ignore"):
            if self.kind == "log":
                return np.exp(values), np.exp(values)
            size = np.abs(np.maximum(self.sign * values, 0))
            power = 1 / self.constant
            return self.sign * size**power, power * size ** (power - 1)


@dataclass(frozen=True)
class Inverse:
    """The way back to the column `name`, by undoing `steps` from the outermost."""

    name: str
    steps: tuple[_Step, ...]
    is_skewed: bool = False  # the family

    def with_slope(self, values: Array) -> tuple[Array, Array]:
        """The values on the column's scale, and the derivative of that map."""
        values = np.asarray(values, float)
        slope = np.ones_like(values)
        for step in self.steps:
            values, step_slope = step.undo(values)
            slope = slope * step_slope
        return values, slope

    def __call__(self, values: Array) -> Array:
        return self.with_slope(values)[0]

    def summaries(self, table: Any) -> dict[str, Array]:
        """`estimate`, `lower` and `upper` mapped back, with `se` by the delta method."""
        estimate, slope = self.with_slope(table["estimate"])
        lower, upper = np.sort([self(table["lower"]), self(table["upper"])], axis=0)
        se = np.abs(slope) * np.asarray(table["se"])
        return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}

    @property
    def _curved(self) -> list[int]:
        return [k for k, step in enumerate(self.steps) if step.kind in ("log", "power")]

    @property
    def is_curved(self) -> bool:
        return bool(self._curved)

    @property
    def undoes_a_log(self) -> bool:
        return self.of_differences() is not None

    @property
    def centre(self) -> str:
        """What a mean on the model's scale becomes."""
        if not self.is_curved:
            return "mean"
        if not self.is_skewed:
            return "median"
        ratio = self.of_differences()
        return "geometric mean" if ratio and ratio.name == self.name else "back-transformed mean"

    @property
    def label(self) -> str:
        name = mentioned(self.name)
        return Note(f"{self.centre.capitalize()} {name}" if self.is_curved else name)

    def of_differences(self) -> "Inverse | None":
        """After a log, the map from a difference to a ratio, named for what it is a ratio of."""
        if [self.steps[k].kind for k in self._curved] != ["log"]:
            return None
        position = self._curved[0]
        outer = [step for step in self.steps[: position + 1] if step.kind != "add"]
        shift = -float(Inverse(self.name, self.steps[position + 1 :])(np.zeros(())))
        name = self.name
        if shift:
            name = f"({name} {'+' if shift > 0 else '-'} {abs(shift):g})"
        return Inverse(name, tuple(outer))


class _Reader:
    """Takes a response's code apart, from the outside in."""

    def __init__(self, response: Expression) -> None:
        self.response = response
        self.names = namespace(response.scope)

    def refusal(self) -> ModelError:
        return ModelError(
            f"scale='response' cannot undo {self.response.name!r}. It undoes a log, a square root "
            "or a reciprocal of one column, with constants added or multiplied. Make what is "
            "inside the transform a column, or use scale='model'."
        )

    def has_column(self, node: ast.AST) -> bool:
        return any(getattr(part, "id", None) in self.response.variables for part in ast.walk(node))

    def value(self, node: ast.expr) -> Any:
        if self.has_column(node):
            raise self.refusal()
        return eval(ast.unparse(node), dict(self.names))

    def constant(self, node: ast.expr) -> float:
        value = self.value(node)
        if np.ndim(value):
            raise self.refusal()
        return float(value)

    def call(self, node: ast.Call) -> list[_Step]:
        function = self.value(node.func)
        others = node.args[1:] + [keyword.value for keyword in node.keywords]
        if node.args and function is FUNCTIONS["log"] and others:
            return [_Step("multiply", 1 / np.log(self.constant(others[0]))), _Step("log")]
        known = [
            (FUNCTIONS["I"], []),
            (FUNCTIONS["log"], [_Step("log")]),
            (np.log, [_Step("log")]),
            (np.log2, [_Step("multiply", 1 / np.log(2)), _Step("log")]),
            (np.log10, [_Step("multiply", 1 / np.log(10)), _Step("log")]),
            (np.log1p, [_Step("log"), _Step("add", 1.0)]),
            (np.sqrt, [_Step("power", 0.5)]),
            (np.reciprocal, [_Step("power", -1.0)]),
        ]
        for candidate, steps in known:
            if function is candidate and node.args and not others:
                return steps
        raise self.refusal()

    def arithmetic(self, node: ast.BinOp) -> list[_Step]:
        is_left = self.has_column(node.left)
        constant = self.constant(node.right if is_left else node.left)
        match node.op:
            case ast.Add():
                return [_Step("add", constant)]
            case ast.Sub() if is_left:
                return [_Step("add", -constant)]
            case ast.Sub():
                return [_Step("add", constant), _Step("multiply", -1.0)]
            case ast.Mult():
                return [_Step("multiply", constant)]
            case ast.Div() if is_left:
                return [_Step("multiply", 1 / constant)]
            case ast.Div():
                return [_Step("multiply", constant), _Step("power", -1.0)]
            case ast.Pow() if is_left and (constant == -1 or not constant.is_integer()):
                return [_Step("power", constant)]
        raise self.refusal()

    def steps(self, node: ast.expr) -> list[_Step]:
        match node:
            case ast.Name() if self.has_column(node):
                return []
            case ast.Call():
                return self.call(node) + self.steps(node.args[0])
            case ast.BinOp():
                inner = node.left if self.has_column(node.left) else node.right
                return self.arithmetic(node) + self.steps(inner)
            case ast.UnaryOp(op=ast.USub()):
                return [_Step("multiply", -1.0), *self.steps(node.operand)]
        raise self.refusal()


def inverse(design: Design, response: int = 0) -> Inverse:
    """The inverse of one response's transform, or an error if it has none."""
    expression = design.blueprint.responses[response]
    values = design.y[response][~np.isnan(design.y[response])]
    steps = []
    for step in _Reader(expression).steps(ast.parse(expression.code, mode="eval").body):
        if step.kind == "power" and values.min() < 0:
            if values.max() > 0:
                raise ModelError(
                    f"{expression.name!r} has values of both signs, so its inverse does not keep "
                    "their order and gives no medians. Use scale='model'."
                )
            step = _Step("power", step.constant, sign=-1.0)
        values, _ = step.undo(values)
        steps.append(step)
    name = str(expression.scope.columns[expression.variables[0]])
    return Inverse(name, tuple(steps), design.problem.tails.is_skewed)


def inverses(design: Design, scale: str) -> list[Inverse]:
    """One for each response. On the model's scale they change nothing."""
    check_choice("scale", scale, ("model", "response"))
    if scale == "model":
        return [Inverse(name, ()) for name in design.responses]
    return [inverse(design, k) for k in range(len(design.responses))]


def untransformed(design: Design, scale: str) -> tuple[Array, Array]:
    """The problem's values on this scale, and the slope of the way there."""
    pairs = zip(inverses(design, scale), design.y, strict=True)
    values, slopes = np.swapaxes([inverse.with_slope(y) for inverse, y in pairs], 0, 1)
    return design.layout.observed(values), design.layout.observed(slopes)


def log_jacobian(design: Design, scale: str) -> float:
    """What carries a log-likelihood to this scale. A censored row's probability needs nothing."""
    values, slopes = untransformed(design, scale)
    counts = np.ones(len(values), bool)
    if design.problem.censored is not None:
        counts = design.problem.censored == 0
    is_flat = counts & (slopes == 0)
    if is_flat.any():
        raise ModelError(
            f"{' + '.join(design.responses)} has no finite slope at {values[is_flat][0]:g}, so the "
            "likelihood of the response itself is infinite. Add a constant inside the transform."
        )
    return -float(np.log(np.abs(slopes[counts])).sum())
