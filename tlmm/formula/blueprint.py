"""What a model's formulas ask for, able to build their columns from the fitted rows and from new ones."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd

from tlmm.errors import FormulaError, ModelError, check_choice
from tlmm.formula.matrices import Expression, Matrix
from tlmm.formula.parse import Bar, Span, column_name, parse
from tlmm.formula.scope import Scope
from tlmm.formula.splines import PenalisedBasis
from tlmm.linalg.arrays import Array

MOST_RESPONSES = 30


class Builder(Protocol):
    names: list[str]
    variables: list[str]

    def build(self, frame: pd.DataFrame) -> Array: ...


@dataclass(eq=False)
class Stack:
    """Columns side by side. Each builder's belong to one response, and are zero for the others."""

    responses: Sequence[str]
    pieces: list[tuple[int, Builder]] = field(default_factory=list)
    kept: Array | None = None  # which columns are not aliased, where some are

    @property
    def variables(self) -> list[str]:
        return [name for _, builder in self.pieces for name in builder.variables]

    @property
    def builders(self) -> list[Builder]:
        """Each once, although several responses may share it."""
        return list({id(builder): builder for _, builder in self.pieces}.values())

    @property
    def all_names(self) -> list[str]:
        several = len(self.responses) > 1
        return [
            f"{self.responses[k]}:{name}" if several else name
            for k, builder in self.pieces
            for name in builder.names
        ]

    @property
    def names(self) -> list[str]:
        return [name for k, name in enumerate(self.all_names) if self.kept is None or self.kept[k]]

    def labelled(self, labels: Sequence[Any]) -> Array:
        """For each kept column, the label of its piece."""
        each = np.repeat(labels, [len(builder.names) for _, builder in self.pieces])
        return each if self.kept is None else each[self.kept]

    def build(self, frame: pd.DataFrame, row: Array | None, response: Array) -> Array:
        """Every column, aliased or not, for the values at these rows and responses."""
        columns = {id(builder): builder.build(frame) for builder in self.builders}
        columns = (
            columns
            if row is None
            else {key: values.take(row, axis=-1) for key, values in columns.items()}
        )
        parts = [
            columns[id(builder)] * (response == k)
            if len(self.responses) > 1
            else columns[id(builder)]
            for k, builder in self.pieces
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


class Smooth:
    """One s() term. With `by`, each level has a curve and a smoothness of its own."""

    def __init__(self, term: Span, scope: Scope) -> None:
        arguments = term.call("s")
        assert arguments is not None
        first, *rest = arguments.pieces(",")
        self.x, self.by, self.options = Expression(first.text, scope), None, {}
        self.linear = (
            first.text if column_name(first) or first.call() is not None else f"I({first.text})"
        )
        for argument in rest:
            if not (match := re.match(r"(k|basis|knots|by)\s*=(?!=)", argument.text)):
                raise argument.error(
                    "After its one variable, s() takes k=, basis=, knots= and by=."
                )
            value = argument.part(match.end(), len(argument.text))
            if match[1] == "by":
                name = f"`{value.text.strip('`')[1:-1]}`" if value.text[:1] in "'\"" else value.text
                self.by = Expression(name, scope)
                self.linear = f"{self.linear} * {name}"
            elif (option := Expression(value.text, scope)).variables:
                raise value.error(f"{match[1]} must be a constant, not a column.")
            else:
                self.options[match[1]] = option.value({})
        self.name, self.variables = (
            f"s({self.x.name})",
            self.x.variables + (self.by.variables if self.by else []),
        )

    def curves(self, frame: pd.DataFrame) -> list["Curve"]:
        try:
            basis = PenalisedBasis(self.x.build(frame), **self.options)
        except (TypeError, ValueError) as error:
            raise FormulaError(f"Cannot build {self.name}: {error}") from error
        if self.by is None:
            return [Curve(self, basis, None, [self.name], self.variables)]
        by = self._by(frame)
        if by.dtype != "category" and by.dtype != bool and "(" not in self.by.name:
            raise FormulaError(
                f"In {self.name}, by= takes a factor. Write by=C({self.by.name}) if it is one."
            )
        levels = pd.Categorical(by).categories
        return [
            Curve(self, basis, level, [f"{self.name}:{self.by.name}[{level}]"], self.variables)
            for level in levels
        ]

    def _by(self, frame: pd.DataFrame) -> pd.Series:
        assert self.by is not None
        value = self.by.value(frame)
        return pd.Series(getattr(value, "__wrapped__", value))


@dataclass(eq=False)
class Curve:
    smooth: Smooth
    basis: PenalisedBasis
    level: Hashable
    names: list[str]
    variables: list[str]

    def build(self, frame: pd.DataFrame) -> Array:
        values = self.basis(self.smooth.x.build(frame))[None]
        return (
            values
            if self.smooth.by is None
            else values * (self.smooth._by(frame) == self.level).to_numpy()
        )


@dataclass(eq=False)
class RandomPart:
    """Every bar on one grouping factor."""

    columns: tuple[str, ...]
    stack: Stack
    bars: list[tuple[int, Bar]] = field(
        default_factory=list
    )  # each piece's place among its response's bars

    def blocks(self, structure: str) -> tuple[Array, ...]:
        """Sets of correlated columns. A response's first bar goes with the others' first, and so on."""
        pieces, blocks = self.stack.labelled(range(len(self.bars))), {}  # type: ignore[var-annotated]
        places: dict[int, int] = {}
        for column, piece in enumerate(pieces):
            (place, bar), response = self.bars[piece], self.stack.pieces[piece][0]
            within = places[piece] = places.get(piece, -1) + 1
            key = (
                place,
                within if bar.independent else -1,
                response if structure == "by-response" else -1,
            )
            blocks.setdefault(column if structure == "diagonal" else key, []).append(column)
        return tuple(np.array(block) for block in blocks.values())


class Blueprint:
    def __init__(self, formula: str | Sequence[str], scope: Scope, random_structure: str) -> None:
        check_choice(
            "random_structure", random_structure, ("unstructured", "by-response", "diagonal")
        )
        formulas = list(formula) if isinstance(formula, list | tuple) and formula else [formula]
        equations = [(text, parsed) for parsed in map(parse, formulas) for text in parsed.responses]  # type: ignore[arg-type]
        self.scope, self.random_structure = scope, random_structure
        self.responses = [Expression(text, scope) for text, _ in equations]
        self.names = [response.name for response in self.responses]
        self._check_responses()
        self.fixed, self.offsets = (
            Stack(self.names),
            [[Expression(text, scope) for text in parsed.offsets] for _, parsed in equations],
        )
        self.smooths = [Smooth(term, scope) for _, parsed in equations for term in parsed.smooths]
        if len({(smooth.name, smooth.linear) for smooth in self.smooths}) < len(self.smooths) or (
            self.smooths and len(equations) > 1
        ):
            raise ModelError(
                "Smooths need a single response, and each may appear once. Fit the responses one at a time."
            )
        matrices: dict[str, Matrix] = {}
        parts: dict[frozenset[str], RandomPart] = {}

        def matrix(text: str) -> Matrix:
            return matrices.get(text) or matrices.setdefault(text, Matrix(text, scope))

        for k, (_, parsed) in enumerate(equations):
            self.fixed.pieces.append(
                (k, matrix(" + ".join([parsed.fixed, *(smooth.linear for smooth in self.smooths)])))
            )
            for bar in parsed.bars:
                part = parts.setdefault(
                    frozenset(bar.columns), RandomPart(bar.columns, Stack(self.names))
                )
                part.bars.append((sum(response == k for response, _ in part.stack.pieces), bar))
                part.stack.pieces.append((k, matrix(bar.effects)))
        self.random = list(parts.values())
        if random_structure != "unstructured" and (
            not self.random or (random_structure == "by-response" and len(equations) == 1)
        ):
            raise ModelError(
                f"random_structure={random_structure!r} has nothing to act on: it needs random terms, and "
                "'by-response' several responses. Leave it out."
            )

    def _check_responses(self) -> None:
        if len(self.names) > MOST_RESPONSES:
            raise ModelError(
                f"There are {len(self.names)} responses, past the limit of {MOST_RESPONSES}. Use fewer."
            )
        for response in self.responses:
            if self.names.count(response.name) > 1:
                raise FormulaError(f"The response {response.name!r} appears twice. Name it once.")
            if not response.variables:
                raise FormulaError(
                    f"The response {response.name!r} is not a column. Left of the ~, + separates responses: "
                    "put arithmetic inside I()."
                )

    @property
    def population_variables(self) -> list[str]:
        """The identifiers that a prediction needs when it leaves out the grouping factors."""
        builders: list[Smooth | Expression] = [
            *self.smooths,
            *(offset for offsets in self.offsets for offset in offsets),
        ]
        return list(
            dict.fromkeys(
                self.fixed.variables + [name for builder in builders for name in builder.variables]
            )
        )

    @property
    def variables(self) -> list[str]:
        return list(
            dict.fromkeys(
                self.population_variables
                + [name for part in self.random for name in part.stack.variables]
            )
        )

    def offset(self, frame: pd.DataFrame, row: Array | None, response: Array) -> Array | float:
        if not any(self.offsets):
            return 0.0
        totals = np.array(
            [
                sum((term.build(frame) for term in terms), np.zeros(len(frame)))
                for terms in self.offsets
            ]
        )
        return totals[response, np.arange(len(frame)) if row is None else row]
