"""Every use of formulaic: design columns from a piece of a formula, and the same columns for new rows."""

import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS, C, poly, stateful_transform
from formulaic.utils.constraints import LinearConstraints
from formulaic.utils.stateful_transforms import stateful_eval
from scipy.linalg import helmert

from tlmm.errors import DataError, FormulaError, ModelError, TlmmError, listing, warn
from tlmm.formula.scope import Scope
from tlmm.formula.splines import MOST_KNOTS, ns
from tlmm.linalg.arrays import Array

MOST_COLUMNS = 1000
MOST_CELLS = 250_000_000


def _factor(data: Any, contrasts: Any = None, **options: Any) -> Any:
    if (count := pd.Series(data).nunique()) > MOST_COLUMNS:
        raise ModelError(_too_wide("it", count))
    return C(data, contrasts, **options)


def _relevel(data: Any, ref: Any) -> Any:
    return _factor(getattr(data, "__wrapped__", data), TRANSFORMS["Treatment"](ref))


def _limited(transform: Any) -> Any:
    """A spline or polynomial transform that refuses an absurd size before it allocates."""

    def checked(data: Any, *sizes: Any, _state: Any = None, **options: Any) -> Any:
        if any(
            isinstance(size, int | float) and size > MOST_KNOTS
            for size in (*sizes[:1], *map(options.get, ("df", "degree")))
        ):
            raise FormulaError(f"A basis is limited to {MOST_KNOTS} functions. Use fewer.")
        return transform(data, *sizes, _state=_state, **options)

    return stateful_transform(checked)


FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    **{name: _limited(TRANSFORMS[name]) for name in ("bs", "cr", "cs", "cc")},
    **{
        name: getattr(np, name)
        for name in ("sqrt", "log1p", "expm1", "sin", "cos", "tan", "floor", "pi")
    },
    **{
        "C": _factor,
        "factor": _factor,
        "_truth": _factor,
        "relevel": _relevel,
        "ns": stateful_transform(ns),
        "poly": _limited(poly),
    },
    **{
        "c": lambda *values: list(values),
        "pmin": np.minimum,
        "pmax": np.maximum,
        "ifelse": np.where,
    },
    "log": lambda x, base=math.e: (
        np.log(x) / math.log(base)
    ),  # NumPy's would take a base for its output array
}
del FUNCTIONS["Q"]  # it hides the column's name in a string; backticks do the same job


def _too_wide(term: str, count: int) -> str:
    return (
        f"{term} would make {count:,} columns, past the limit of {MOST_COLUMNS} columns and {MOST_CELLS:,} cells. "
        "Is a continuous column being used as a factor? Convert it to numbers, or make it a random term: (1 | g)."
    )


@contextmanager
def _explained(scope: Scope, text: str) -> Iterator[None]:
    """Turn whatever goes wrong in user code or in formulaic into one of tlmm's errors."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            warnings.simplefilter("ignore", SyntaxWarning)
            yield
    except TlmmError:
        raise
    except DataMismatchWarning as error:
        found = re.search(r"\{.*\}", str(error))
        raise DataError(
            f"{text!r} meets levels that it was not given or fitted with: {found.group() if found else ''}. "
            "Use only the known levels."
        ) from None
    except Exception as error:
        cause = error.__cause__ or error
        reason = scope.shown(re.sub(r"\x1b\[[\d;]*m", "", str(cause)))
        kind = type(cause) if isinstance(cause, TlmmError) else FormulaError
        raise kind(f"Cannot evaluate {text!r}: {reason}") from error


def _check_finite(name: str, values: Array) -> None:
    if not np.isfinite(values.sum()) and (bad := ~np.isfinite(values)).any():
        raise DataError(
            f"{name!r} is infinite or undefined in {bad.sum()} row{'s' * int(bad.sum() > 1)}, as log(0) or the log of "
            "a negative number would be. Remove those rows, set them to missing, or change the transform."
        )


class Expression:
    """One numeric column, such as a response or an offset."""

    def __init__(self, text: str, scope: Scope) -> None:
        self.scope, self.code, self.state = scope, scope.rewrite(text, code=True).strip(), {}  # type: ignore[var-annotated]
        self.name = text.strip("`") if re.fullmatch(r"`[^`]*`", text) else text
        self.variables = scope.resolve(self.code)
        self.is_stateless = self.code in self.variables  # or since found to be

    def value(self, frame: Mapping[str, Any]) -> Any:
        if self.code in self.variables:
            return frame[self.code]
        with _explained(self.scope, self.name):
            names = FUNCTIONS | self.scope.objects | {name: frame[name] for name in self.variables}
            return stateful_eval(self.code, names, None, self.state, None)

    def build(self, frame: pd.DataFrame) -> Array:
        value = self.value(frame)
        with _explained(self.scope, self.name):
            values = np.asarray(getattr(value, "__wrapped__", value), float)
        if values.shape != (len(frame),):
            raise FormulaError(
                f"{self.name!r} must give one number for each row. Name a column of the data."
            )
        _check_finite(self.name, values)
        return values


class TermColumns(NamedTuple):
    """A term of the fixed part. `balanced` is its columns with every factor coded to sum to zero."""

    name: str
    factors: frozenset[str]
    numeric: frozenset[str]
    balanced: Array


class Matrix:
    """The columns of one side of a bar. The first rows that it builds from fix its levels and bases."""

    def __init__(self, text: str, scope: Scope) -> None:
        self.text, self.scope = text, scope
        self.spec: Any = None
        self.names: list[str] = []
        with _explained(scope, text):
            self._formula: Any = formulaic.Formula(scope.rewrite(text))
            factors = [factor for term in self._formula for factor in term.factors]
        self._uses: dict[str, list[str]] = {}
        self._truths: dict[str, str] = {}
        for factor in factors:
            if factor.eval_method.value == "lookup":
                self._uses[factor.expr] = [scope.claim(factor.expr)]
            elif factor.eval_method.value == "python":
                self._uses[factor.expr] = scope.resolve(factor.expr)
                if not self._uses[factor.expr]:
                    raise FormulaError(
                        f"{scope.shown(factor.expr)!r} uses no column of the data. Remove it."
                    )
        self.variables = list(dict.fromkeys(name for used in self._uses.values() for name in used))
        self.is_stateless = all(
            used == [expr] for expr, used in self._uses.items()
        )  # or since found to be
        scaled = any(
            len(term.factors) > 1 and f.expr not in self._uses
            for term in self._formula
            for f in term.factors
        )
        self._plain = self.is_stateless and not scaled

    def _levels(self, frame: pd.DataFrame) -> dict[str, int]:
        """Each factor's number of levels, or 0 if it is numeric or cannot be told without evaluating it."""

        def levels(expr: str) -> int:
            direct = re.match(r"(?:C|factor|relevel|_truth)\((\w+)[,)]", expr)
            if direct and direct.group(1) in frame:
                return frame[direct.group(1)].nunique()
            return (
                len(frame[expr].cat.categories)
                if expr in frame and frame[expr].dtype == "category"
                else 0
            )

        return {expr: levels(expr) for expr in self._uses}

    def _width(self, levels: Mapping[str, int]) -> tuple[int, Any]:
        widths = {
            term: math.prod(levels.get(f.expr) or 1 for f in term.factors) for term in self._formula
        }
        total = sum(
            math.prod(max(levels.get(f.expr, 1) - 1, 1) for f in term.factors)
            for term in self._formula
        )
        return max([total, *widths.values()]), max(widths, key=widths.__getitem__, default=None)

    def least_width(self, frame: pd.DataFrame) -> int:
        """How many columns there will be at least, found without building them."""
        return self._width(self._levels(frame))[0]

    def _check_width(self, frame: pd.DataFrame) -> None:
        levels = self._levels(frame)
        for expr in (expr for expr, count in levels.items() if count == 1):
            warn(
                f"{self._shown(expr)!r} has only one level in these rows, so it adds nothing. Remove it."
            )
        total, widest = self._width(levels)
        if total > min(MOST_COLUMNS, MOST_CELLS / len(frame)):
            raise ModelError(_too_wide(f"The term {self._shown(str(widest))!r}", total))

    def build(self, frame: pd.DataFrame) -> Array:
        """(columns, rows)."""
        numbers = {name: frame[name].array for name in self.variables}
        if not self._plain or any(values.dtype != "float64" for values in numbers.values()):
            return self._materialise(frame)
        # Products of numeric columns need no coding, and formulaic would take longer than a small fit.
        values, names = np.ones((len(self._formula), len(frame))), []
        for line, term in zip(values, self._formula, strict=True):
            used = [factor.expr for factor in term.factors if factor.expr in numbers]
            for name in used:
                line *= np.asarray(numbers[name])
            names.append(self.scope.shown(":".join(used)) or "Intercept")
        self.names = names
        return values

    def _evaluate(self, expr: str, frame: pd.DataFrame, state: dict[str, Any]) -> Any:
        if expr in frame:
            return frame[expr]
        with _explained(self.scope, self.text):
            names = (
                FUNCTIONS | self.scope.objects | {name: frame[name] for name in self._uses[expr]}
            )
            value = stateful_eval(expr, names, None, state, self.spec)
        return getattr(value, "__wrapped__", value)

    def _mark_truths(self, frame: pd.DataFrame) -> None:
        """Formulaic takes truth values for numbers. As in R, they are factors here."""
        marked = {}
        for expr in list(self._uses):
            coded = re.match(r"(C|factor|relevel|poly|ns|bs|cr|cs|cc)\(", expr)
            if not coded and getattr(self._evaluate(expr, frame, {}), "dtype", None) == np.dtype(
                bool
            ):
                marked[expr] = Factor(f"_truth({expr})", eval_method="python")
                self._uses[marked[expr].expr], self._truths[marked[expr].expr] = (
                    self._uses.pop(expr),
                    expr,
                )
        if marked:
            self._formula = formulaic.Formula(
                [
                    Term([marked.get(factor.expr, factor) for factor in term.factors])
                    for term in self._formula
                ]
            )

    def _shown(self, name: str) -> str:
        """Beside an intercept, a truth value keeps the name that formulaic would give it as a number."""
        for marked, expr in self._truths.items():
            name = name.replace(f"{marked}[T.True]", expr).replace(marked, expr)
        return self.scope.shown(name)

    def _materialise(self, frame: pd.DataFrame) -> Array:
        if self.spec is None:
            self._mark_truths(frame)
            self._check_width(frame)
        spec = self.spec or formulaic.ModelSpec(
            formula=self._formula, na_action="ignore", output="pandas"
        )
        with _explained(self.scope, self.text):
            built = spec.get_model_matrix(frame, context=FUNCTIONS | self.scope.objects)
            columns = [column.to_numpy() for _, column in built.items()]
        names = list(map(self._shown, built.columns))
        if text := [
            name
            for name, column in zip(names, columns, strict=True)
            if column.dtype.kind not in "fiub"
        ]:
            raise FormulaError(
                f"{text[0]!r} does not give numbers. To use it as a factor, write C({text[0]})."
            )
        values = np.array(columns, float).reshape(len(columns), len(frame))
        for name, column in zip(names, values, strict=True):
            _check_finite(name, column)
        if self.spec is None:
            self.spec, self.names = built.model_spec, names
        return values

    def _is_factor(self, expr: str) -> bool:
        state = self.spec.encoder_state if self.spec else {}
        return expr in state and state[expr][0].value == "categorical"

    @property
    def factor_variables(self) -> list[str]:
        """The columns that enter only through factors."""
        return [
            name
            for name in self.variables
            if all(
                self._is_factor(e) and e not in self._truths
                for e, used in self._uses.items()
                if name in used
            )
        ]

    def terms(self, frame: pd.DataFrame) -> list[TermColumns]:
        self._materialise(frame)
        plain, terms = {}, []
        for expr in self._uses:
            if self._is_factor(expr):
                codes = pd.factorize(
                    pd.Series(self._evaluate(expr, frame, self.spec.transform_state))
                )[0]
                plain[expr] = np.eye(codes.max() + 1)[:, codes]
            else:
                factor = next(f for term in self._formula for f in term.factors if f.expr == expr)
                alone = self.spec.update(
                    formula=formulaic.Formula([Term([factor])]), structure=None
                )
                plain[expr] = (
                    alone.get_model_matrix(frame, context=FUNCTIONS | self.scope.objects)
                    .to_numpy(float)
                    .T
                )

        def interact(left: Array, part: Any) -> Array:
            right = plain[part.factor.expr]
            right = helmert(len(right)) @ right if part.reduced else right
            return (left[:, None] * right).reshape(-1, len(frame))

        for term, pieces, _ in self.spec.structure:
            factors = frozenset(factor.expr for factor in term.factors).intersection(self._uses)
            columns = [
                reduce(interact, piece.factors, np.ones((1, len(frame)))) for piece in pieces
            ]
            name = (
                self._shown(":".join(factor.expr for factor in term.factors))
                if factors
                else "Intercept"
            )
            numeric = frozenset(expr for expr in factors if not self._is_factor(expr))
            terms.append(
                TermColumns(
                    name, factors, numeric, np.vstack([np.empty((0, len(frame))), *columns])
                )
            )
        return terms


def read_hypotheses(texts: Sequence[str], names: Sequence[str]) -> tuple[Array, Array, list[str]]:
    """L, c and a label for each line of L beta = c, from text in terms of the coefficients' names."""
    known = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True))
    pattern = re.compile(rf"`({known})`|(?<![\w.:])({known})(?![\w.:\[(])")
    aliases, lines, values, labels = [f"_b{k}_" for k in range(len(names))], [], [], []
    for text in texts:
        for part in pattern.sub(
            lambda match: aliases[names.index(match[1] or match[2])], text
        ).split(","):
            label = re.sub(r"_b(\d+)_", lambda match: names[int(match[1])], part).strip()
            sides = [side.strip() for side in re.split("==?", part)]
            try:
                found = LinearConstraints.from_spec(
                    [f"({a}) - ({b})" for a, b in zip(sides, sides[1:] or ["0"], strict=False)],
                    aliases,
                )
            except Exception as error:
                raise ModelError(
                    f"Cannot read the hypothesis {label!r}. Write a linear equation in the coefficients "
                    f"{listing(names, 20)}."
                ) from error
            lines.append(found.constraint_matrix)
            values.append(found.constraint_values)
            labels += [label] * len(found.constraint_values)
    return np.vstack(lines), np.concatenate(values), labels
