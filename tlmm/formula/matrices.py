"""Design columns from a piece of a formula, and the same columns for new rows."""

import math
import re
from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from scipy.linalg import helmert

from tlmm.errors import DataError, FormulaError, ModelError, warn
from tlmm.formula import formulaic_internals as internals
from tlmm.formula import plain
from tlmm.formula.column_names import NamePart, parts_of
from tlmm.formula.expressions import check_finite, explained, namespace
from tlmm.formula.functions import MOST_CELLS, MOST_COLUMNS, check_known, too_wide
from tlmm.formula.margins import margins_that_r_omits
from tlmm.formula.reading.linear_hypotheses import read_hypotheses
from tlmm.formula.reading.logic import counting_truths
from tlmm.formula.reading.scope import Scope
from tlmm.linalg.arrays import Array

__all__ = ["Matrix", "TermColumns", "read_hypotheses"]


class TermColumns(NamedTuple):
    """A term of the fixed part.

    Attributes
    ----------
    name
        Its label.
    factors
        The expressions that it is the product of.
    numeric
        Those of them that are not categorical.
    balanced
        Its columns, with every categorical factor coded to sum to zero.
    """

    name: str
    factors: frozenset[str]
    numeric: frozenset[str]
    balanced: Array


def _count_levels(expr: str, frame: pd.DataFrame) -> int:
    """A factor's number of levels, or 0 if it is numeric or only evaluating it would tell."""
    call = re.match(r"(?:C|factor|relevel|_truth)\((\w+)[,)]", expr)
    if call and call[1] in frame:
        return frame[call[1]].nunique()
    if expr in frame and frame[expr].dtype == "category":
        return len(frame[expr].cat.categories)
    return 0


class Matrix:
    """The columns of a fixed part, or of the left side of a bar.

    The first rows that it builds from fix its levels and bases.

    Attributes
    ----------
    text
        The terms, as the user wrote them.
    scope
        What their names stand for.
    variables
        The identifiers of the data's columns that it uses.
    names
        The labels of its own columns, once they are built.
    widths
        How many of them each term has.
    spec
        Formulaic's record of the levels and bases. Products of numeric columns need none.
    is_stateless
        Whether a row's values are known not to depend on which other rows are present.
    """

    def __init__(self, text: str, scope: Scope) -> None:
        self.text = text
        self.scope = scope
        self.spec: Any = None
        self.names: list[str] = []
        self.widths: list[int] = []
        with explained(scope, text):
            self._formula: Any = formulaic.Formula(scope.rewrite(text))
            factors = [factor for term in self._formula for factor in term.factors]
        self._uses: dict[str, list[str]] = {}  # the columns that each expression uses
        self._truths: dict[str, str] = {}  # from _truth(x) back to x
        self._written: dict[str, str] = {}  # from code that counts truth values back to the user's
        for factor in factors:
            if internals.kind_of(factor) == "lookup":
                self._uses[factor.expr] = [scope.claim(factor.expr)]
            elif internals.kind_of(factor) == "python":
                self._uses[factor.expr] = scope.resolve(factor.expr)
                if not self._uses[factor.expr]:
                    raise FormulaError(
                        f"{scope.shown(factor.expr)!r} uses no column of the data. Remove it."
                    )
        self.variables = list(dict.fromkeys(name for used in self._uses.values() for name in used))
        self.is_stateless = all(used == [expr] for expr, used in self._uses.items())
        has_constant_multiple = any(
            len(term.factors) > 1 and factor.expr not in self._uses
            for term in self._formula
            for factor in term.factors
        )
        self._is_plain = self.is_stateless and not has_constant_multiple

    def _levels(self, frame: pd.DataFrame) -> dict[str, int]:
        return {expr: _count_levels(expr, frame) for expr in self._uses}

    def _width(self, levels: Mapping[str, int]) -> tuple[int, Any]:
        """The least number of columns, and the term with the most cells."""
        cells = {}
        contrasts = 0
        for term in self._formula:
            counts = [levels.get(factor.expr) or 1 for factor in term.factors]
            cells[term] = math.prod(counts)
            contrasts += math.prod(max(count - 1, 1) for count in counts)
        widest = max(cells, key=cells.__getitem__, default=None)
        return max([contrasts, *cells.values()]), widest

    def least_width(self, frame: pd.DataFrame) -> int:
        """How many columns there will be at least, found without building them."""
        return self._width(self._levels(frame))[0]

    def _check_width(self, frame: pd.DataFrame) -> None:
        levels = self._levels(frame)
        for expr in (expr for expr, count in levels.items() if count == 1):
            warn(
                f"{self._shown(expr)!r} has only one level in these rows, so it adds nothing. "
                "Remove it."
            )
        total, widest = self._width(levels)
        if total > min(MOST_COLUMNS, MOST_CELLS / len(frame)):
            raise ModelError(too_wide(f"The term {self._shown(str(widest))!r}", total))

    @property
    def _term_expressions(self) -> list[list[str]]:
        return [
            [factor.expr for factor in term.factors if factor.expr in self._uses]
            for term in self._formula
        ]

    def build(self, frame: pd.DataFrame) -> Array:
        """(columns, rows)."""
        if not self._is_plain:
            return self._materialise(frame)
        data = {name: frame[name].array for name in self.variables}
        factors = {name: values for name, values in data.items() if values.dtype != "float64"}
        if not factors and self.spec is None:
            return self._multiply(data, len(frame))
        is_first_build = not self.names
        if not (
            is_first_build
            and all(map(plain.is_plain_factor, factors.values()))
            and plain.has_every_margin(self._term_expressions, factors)
        ):
            return self._materialise(frame)
        self._check_width(frame)
        with np.errstate(all="ignore"):
            values = self._multiply(data, len(frame))
        for name, column in zip(self.names, values, strict=True):
            check_finite(name, column)
        # Formulaic codes new rows, and needs the levels.
        levels = {name: factor.categories.tolist() for name, factor in factors.items()}
        self.spec = internals.new_spec(self._formula, dict.fromkeys(data) | levels)
        return values

    def _multiply(self, data: Mapping[str, Any], n_rows: int) -> Array:
        values, labels, self.widths = plain.treatment_columns(self._term_expressions, data, n_rows)
        self.names = [self.scope.shown(label) or "Intercept" for label in labels]
        return values

    def _evaluate(self, expr: str, frame: pd.DataFrame, state: dict[str, Any]) -> Any:
        if expr in frame:
            return frame[expr]
        with explained(self.scope, self.text):
            names = namespace(self.scope) | {name: frame[name] for name in self._uses[expr]}
            return internals.evaluate(expr, names, state, self.spec)

    def _mark_truths(self, frame: pd.DataFrame) -> None:
        """Formulaic takes truth values for numbers. As in R, they are factors here."""
        marked = {}
        for expr in list(self._uses):
            if re.match(r"(C|factor|relevel|poly|ns|bs|cr|cs|cc)\(", expr):
                continue
            dtype = getattr(self._evaluate(expr, frame, {}), "dtype", None)
            if dtype == np.dtype(bool):
                marked[expr] = code = f"_truth({expr})"
                self._uses[code] = self._uses.pop(expr)
                self._truths[code] = expr
        self._replace(marked)

    def _count_truths(self, frame: pd.DataFrame) -> None:
        counting = {}
        names = namespace(self.scope) | {name: frame[name] for name in self.variables}
        for expr in list(self._uses):
            with explained(self.scope, self.text):
                code = counting_truths(expr, lambda part: internals.evaluate(part, names, {}))
            if code != expr:
                counting[expr] = code
                self._uses[code] = self._uses.pop(expr)
                self._written[code] = expr
        self._replace(counting)

    def _replace(self, codes: Mapping[str, str]) -> None:
        if codes:
            self._formula = internals.with_expressions(self._formula, codes)

    def _shown(self, name: str) -> str:
        """A label for the user. Beside an intercept, a truth value is named as a number is."""
        for marked, expr in self._truths.items():
            name = name.replace(f"{marked}[T.True]", expr).replace(marked, expr)
        for code, expr in self._written.items():
            name = name.replace(code, expr)
        return self.scope.shown(name)

    def _materialise(self, frame: pd.DataFrame) -> Array:
        if self.spec is None:
            self._count_truths(frame)
            self._mark_truths(frame)
            self._check_width(frame)
        else:
            self._check_known(frame)
        spec = self.spec or internals.new_spec(self._formula, {})
        with explained(self.scope, self.text):
            built = spec.get_model_matrix(frame, context=namespace(self.scope))
            columns = [column.to_numpy() for _, column in built.items()]
        names = list(map(self._shown, built.columns))
        for name, column in zip(names, columns, strict=True):
            if column.dtype.kind not in "fiub":
                raise FormulaError(
                    f"{name!r} does not give numbers. To use it as a factor, write C({name})."
                )
        values = np.array(columns, float).reshape(len(columns), len(frame))
        for name, column in zip(names, values, strict=True):
            check_finite(name, column)
        if self.spec is None:
            self.spec = built.model_spec
            self.names = names
            self.widths = internals.term_widths(self.spec)
            self._check_levels()
            self._check_margins()
        return values

    def _check_known(self, frame: pd.DataFrame) -> None:
        for expr in filter(self._is_factor, self._uses):
            values = self._evaluate(expr, frame, internals.transform_state(self.spec))
            try:
                check_known(values, internals.levels_of(self.spec, expr) or ())
            except DataError as error:
                raise DataError(f"Cannot evaluate {self._shown(expr)!r}: {error}") from None

    def _check_levels(self) -> None:
        """Formulaic takes a label that starts with two underscores for a note of its own."""
        for expr in self._uses:
            for level in self._level_names(expr):
                if level.startswith("__"):
                    raise FormulaError(
                        f"{self._shown(expr)!r} has the level {level!r}, and a level cannot start "
                        "with two underscores. Rename it."
                    )

    def _check_margins(self) -> None:
        factors = set(filter(self._is_factor, self._uses))
        omitted = margins_that_r_omits(self._term_expressions, factors)
        if omitted:
            margins = self._shown(" + ".join(omitted))
            warn(
                f"The interactions in {self.text!r} include the effect of {margins}, which R "
                f"would leave out. Add + {margins} to get this model in both."
            )

    def _is_factor(self, expr: str) -> bool:
        return self.spec is not None and internals.levels_of(self.spec, expr) is not None

    def _level_names(self, expr: str) -> set[str]:
        return set(map(str, internals.levels_of(self.spec, expr) or ())) if self.spec else set()

    def name_parts(self) -> list[list[NamePart]]:
        """The parts of each term's name, and of each column's."""
        parts: list[list[NamePart]] = []
        start = 0
        for expressions, width in zip(self._term_expressions, self.widths, strict=True):
            levels = {self._shown(expr): self._level_names(expr) for expr in expressions}
            if levels:
                parts.append([(expression, "", None) for expression in levels])
            parts += parts_of(self.names[start : start + width], levels).values()
            start += width
        return parts

    @property
    def factor_variables(self) -> list[str]:
        """The columns that enter only through factors."""
        otherwise = {
            name
            for expr, used in self._uses.items()
            if not self._is_factor(expr) or expr in self._truths
            for name in used
        }
        return [name for name in self.variables if name not in otherwise]

    @property
    def term_variables(self) -> list[list[str]]:
        """The columns that each term uses."""
        return [
            [name for factor in term.factors for name in self._uses.get(factor.expr, [])]
            for term in self._formula
        ]

    def factor_codes(self, frame: pd.DataFrame) -> list[tuple[list[str], Array | None]]:
        """The columns that each expression uses, and each row's level if it is a factor."""
        found: list[tuple[list[str], Array | None]] = []
        for expr, used in self._uses.items():
            codes = None
            if self._is_factor(expr):
                values = self._evaluate(expr, frame, internals.transform_state(self.spec))
                codes = pd.factorize(pd.Series(values))[0]
            found.append((used, codes))
        return found

    def _uncoded(self, expr: str, frame: pd.DataFrame) -> Array:
        """One expression's columns. A factor has an indicator for every level."""
        if self._is_factor(expr):
            values = self._evaluate(expr, frame, internals.transform_state(self.spec))
            codes = pd.factorize(pd.Series(values))[0]
            return np.eye(codes.max() + 1)[:, codes]
        if expr in frame:
            return frame[expr].to_numpy(float)[None]
        alone = internals.spec_of_one(self.spec, expr)
        return alone.get_model_matrix(frame, context=namespace(self.scope)).to_numpy(float).T

    def expressions(self, frame: pd.DataFrame, most_columns: int) -> dict[str, Array]:
        """The columns of each factor and covariate that has few, by its spelling in a formula."""
        found = {}
        for expr in self._uses:
            is_factor = self._is_factor(expr)
            if is_factor and len(self._level_names(expr)) > most_columns:
                continue
            text = self._shown(expr)
            if expr in frame and not (text.isidentifier() and text == expr):
                text = f"`{self.scope.columns[expr]}`"
            found[text] = self._uncoded(expr, frame)
        return {text: columns for text, columns in found.items() if len(columns) <= most_columns}

    def _codings(self) -> list[list[list[tuple[str, bool]]]]:
        """For each term, its products of expressions, each with whether it takes contrasts."""
        if codings := self.spec and internals.term_codings(self.spec):
            return codings
        plain_terms = self._term_expressions
        return [[[(expr, self._is_factor(expr)) for expr in term]] for term in plain_terms]

    def terms(self, frame: pd.DataFrame) -> list[TermColumns]:
        """Each term with its columns in Helmert's coding, whatever contrasts the fit used."""
        n_rows = len(frame)
        uncoded = {expr: self._uncoded(expr, frame) for expr in self._uses}

        def interact(left: Array, part: tuple[str, bool]) -> Array:
            expr, takes_contrasts = part
            right = uncoded[expr]
            if takes_contrasts:
                right = helmert(len(right)) @ right
            return (left[:, None] * right).reshape(-1, n_rows)

        terms = []
        for term, products in zip(self._formula, self._codings(), strict=True):
            expressions = [factor.expr for factor in term.factors]
            factors = frozenset(expr for expr in expressions if expr in self._uses)
            name = self._shown(":".join(expressions)) if factors else "Intercept"
            numeric = frozenset(expr for expr in factors if not self._is_factor(expr))
            columns = [reduce(interact, product, np.ones((1, n_rows))) for product in products]
            balanced = np.vstack([np.empty((0, n_rows)), *columns])
            terms.append(TermColumns(name, factors, numeric, balanced))
        return terms
