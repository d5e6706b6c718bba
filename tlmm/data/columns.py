"""A typed column, and its values as a number, a predictor or a label."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from unicodedata import normalize

import numpy as np
import pandas as pd

from tlmm.errors import DataError, listing, warn
from tlmm.linalg.arrays import Array

_FEW_LEVELS = 12  # whole numbers held as text may well be the labels of a factor, up to this many
_MISSING_MARKS = ("n/a", "na", "nan", "null", "none", ".", "-", "?", "#n/a", "<na>")
_NUMBER_START = r"\s*[-+.\u2212]?\d"
_NUMBER_WITH_COMMA = r"\s*[-+\u2212]?\d[\d.\s]*,[\d.,]+([eE][-+]?\d+)?\s*"
_GROUPED_IN_THOUSANDS = r"\s*[-+\u2212]?[1-9]\d{0,2}(,\d\d\d?)*,\d{3}(\.\d*)?\s*"
_BELOW_LIMIT = r"[<\u2264]|below|undetect|not detect|(bql|blq|bloq|blod|bdl|ll?o[dq]|n\.?d\.?)$"
_ABOVE_LIMIT = r"[>\u2265]|above|(aql|alq|aloq|uloq|tntc)$"
_DATE = r"\s*\d{1,4}[-/.]\d\d?[-/.]\d{1,4}\b"


@dataclass(frozen=True, eq=False)
class Column:
    """One column of the caller's data.

    Attributes
    ----------
    name
        Its name there.
    kind
        "number", "bool", "date", "text" or "category". The last two have a categorical dtype.
    values
        Indexed by position.
    """

    name: Hashable
    kind: str
    values: pd.Series

    def take(self, rows: Array | None) -> "Column":
        if rows is None:
            return self
        return replace(self, values=self.values.iloc[rows].reset_index(drop=True))

    def missing(self) -> Array:
        return np.asarray(self.values.array.isna())

    @cached_property
    def used_levels(self) -> pd.Categorical:
        values = self.values.array
        codes = values.codes.astype(np.intp) + 1  # missing values get 0
        counts = np.bincount(codes, minlength=len(values.categories) + 1)[1:]
        return values if counts.all() else values.remove_unused_categories()

    def numbers(self, role: str) -> Array:
        """As floats, with NaN where missing."""
        if self.kind == "date":
            raise DataError(
                f"{self.name!r} holds dates or durations, but {role} must be numeric. Convert it, "
                "for instance to days since the first visit."
            )
        if self.kind in ("number", "bool"):
            if isinstance(self.values.dtype, np.dtype):
                return self.values.to_numpy(float)
            return self.values.to_numpy(float, na_value=np.nan)
        values = self.used_levels
        parsed = _parse(values.categories)
        if np.isnan(parsed).any():
            if role == "the response":
                self._refuse_limits(values.categories.astype(str))
            self._refuse_unstated_limits(values.categories.astype(str), role)
            self._refuse_stray_text(values, parsed)
            raise DataError(
                f"{self.name!r} holds text, such as "
                f"{values.categories[np.isnan(parsed).argmax()]!r}, but {role} must be numeric. "
                "Convert it to numbers, or use another column."
            )
        return np.append(parsed, np.nan)[values.codes]

    def _refuse_limits(self, labels: pd.Index) -> None:
        """Raise if some values are limits, such as "<50"."""
        marks = {"below": "<\u2264", "above": ">\u2265"}
        found = {
            side: labels[_start_with(labels, rf"\s*[{marked}]=?\s*[-.\d]")]
            for side, marked in marks.items()
        }
        sides = [side for side in marks if len(found[side])]
        if not sides:
            return
        column = f"data[{self.name!r}]"
        lines = [
            f"data[{side!r}] = {column}.astype(str).str.contains('[{marks[side]}]')"
            for side in sides
        ]
        lines.append(
            f"{column} = {column}.replace('[<>=\u2264\u2265]', '', regex=True).astype(float)"
        )
        option = ", ".join(f"{side}={side!r}" for side in sides)
        raise DataError(
            f"{self.name!r} holds limits as text, such as {found[sides[0]][0]!r}. Turn it into a "
            f"flag and a value, and pass censored=tlmm.Censored({option}):\n    "
            + "\n    ".join(lines)
        )

    def _refuse_unstated_limits(self, labels: pd.Index, role: str) -> None:
        """Raise if some values only say that they lie beyond a limit, as "<LOD" does."""
        texts = [label.strip().lower() for label in labels]
        marks = labels[_start_with(texts, f"{_BELOW_LIMIT}|{_ABOVE_LIMIT}")].tolist()
        if not marks or np.isnan(_parse(labels)).all():
            return
        column = f"data[{self.name!r}]"
        if role != "the response":
            raise DataError(
                f"{self.name!r} marks values beyond a limit by {listing(marks)}, but {role} must "
                "be numeric. Replace each mark by a number: dropping those rows would keep only "
                "the values within the limit."
            )
        side = "below" if re.match(_BELOW_LIMIT, marks[0].strip().lower()) else "above"
        pattern = _BELOW_LIMIT if side == "below" else _ABOVE_LIMIT
        marks = [mark for mark in marks if re.match(pattern, mark.strip().lower())]
        raise DataError(
            f"{self.name!r} marks values {side} a limit by {listing(marks)}. Dropping them would "
            f"bias the fit. Set `limit` to that limit, run these lines, and pass "
            f"censored=tlmm.Censored({side}={side!r}):\n"
            f"    data[{side!r}] = {column}.isin({marks})\n"
            f"    {column} = {column}.astype(object).mask(data[{side!r}], limit)"
        )

    def _refuse_stray_text(self, values: pd.Categorical, parsed: Array) -> None:
        """Raise if this looks like numbers that were read as text."""
        if not any(re.match(_NUMBER_START, str(label)) for label in values.categories[:1000]):
            return
        labels = values.categories.astype(str)
        if len(labels) > _FEW_LEVELS and _start_with(labels, _DATE).all():
            raise DataError(
                f"{self.name!r} holds dates as text, such as {labels[0]!r}. Convert it with "
                "pandas.to_datetime, and then to days since a start. If it really is a factor, "
                f"write C({self.name})."
            )
        commas = _start_with(labels, f"{_NUMBER_WITH_COMMA}$")
        numeric = ~np.isnan(parsed) | commas
        marks = labels.str.strip().str.lower().isin(_MISSING_MARKS)
        if not numeric.any() or numeric[~marks].mean() <= 0.5:
            return
        way_out = f"If it really is a factor, write C({self.name})."
        if commas.any():
            raise DataError(
                f"{self.name!r} holds numbers written with commas, such as "
                f"{labels[commas.argmax()]!r}. {_advice_on_commas(labels[commas])} {way_out}"
            )
        stray = list(labels[~numeric])
        raise DataError(
            f"{self.name!r} holds numbers that were read as text because of {listing(stray)}. Read "
            f"the file again with na_values={stray[:6]}, or use pandas.to_numeric(..., "
            f"errors='coerce'). {way_out}"
        )

    def predictor(self, as_factor: bool) -> pd.Series:
        """As formulaic should see it: floats, or a categorical with no unused level."""
        if self.kind == "text" and not as_factor:
            values = self.used_levels
            parsed = _parse(values.categories)
            if np.isnan(parsed).any():
                if np.isfinite(parsed).sum() > _FEW_LEVELS:
                    self._refuse_unstated_limits(values.categories.astype(str), "a covariate")
                self._refuse_stray_text(values, parsed)
            elif len(parsed) > _FEW_LEVELS or (parsed % 1).any():
                return self.finite("a covariate")
            else:
                warn(
                    f"{self.name!r} holds the numbers {listing(values.categories)} as text, so it "
                    f"is used as a factor. Write C({self.name}) if that is meant, or convert it "
                    "with pandas.to_numeric."
                )
        if self.kind in ("text", "category"):
            self.warn_of_twins()
            return pd.Series(self.used_levels, copy=False)
        return self.plain() if as_factor or self.kind == "bool" else self.finite("a covariate")

    def finite(self, role: str) -> pd.Series:
        values = self.numbers(role)
        if np.isinf(values).any():
            raise DataError(
                f"{self.name!r} has infinite values. Remove those rows, or set them to missing."
            )
        return pd.Series(values, copy=False)

    def plain(self) -> pd.Series:
        """Complete values in a NumPy dtype. Whole numbers are integers whatever they came as."""
        if self.kind == "bool":
            return self.values.astype(bool)
        if self.kind != "number" or self.values.dtype == object:  # integers past 64 bits
            return self.values
        if self.values.dtype.kind in "iu":
            return self.values.astype(getattr(self.values.dtype, "numpy_dtype", self.values.dtype))
        values = self.finite("a label")
        are_exact_integers = (values % 1 == 0).all() and values.abs().max() < 2**53
        return values.astype(np.int64) if are_exact_integers else values

    def warn_of_twins(self) -> None:
        labels = self.used_levels.categories.tolist()
        keys = [
            normalize("NFKC", label).strip().lower() if isinstance(label, str) else label
            for label in labels
        ]
        if len(set(keys)) < len(keys):
            counts = Counter(keys)
            twins = [
                (key, label) for key, label in zip(keys, labels, strict=True) if counts[key] > 1
            ]
            shown = [label for _, label in sorted(twins)]
            warn(
                f"{self.name!r} has labels that differ only in case, encoding or outer spaces: "
                f"{listing(shown)}. They count as different. If they are the same, clean the "
                "column with .str.normalize('NFKC').str.strip().str.upper()."
            )


def _start_with(labels: Iterable[str], pattern: str) -> Array:
    """By Python's regular expressions. pandas may hand a pattern to Arrow, whose syntax differs."""
    return np.array([re.match(pattern, label) is not None for label in labels], bool)


def _advice_on_commas(labels: pd.Index) -> str:
    """The wrong one of the two readings would change some values a thousandfold, in silence."""
    if not _start_with(labels, f"{_GROUPED_IN_THOUSANDS}$").all():
        thousands = ", thousands='.'" if _start_with(labels, r".*\d\.\d{3},").any() else ""
        return f"Read the file again with decimal=','{thousands}."
    if _start_with(labels, ".*,.*[,.]").any():
        return "Read the file again with thousands=','."
    example = labels[0].strip()
    return (
        f"Read the file again with thousands=',' if that is {example.replace(',', '')}, or with "
        f"decimal=',' if it is {example.replace(',', '.')}."
    )


def _parse(labels: pd.Index) -> Array:
    """The labels as numbers, with NaN for those that are not."""
    texts = np.array([str(label).strip() for label in labels], object)
    return pd.to_numeric(texts, errors="coerce").astype(float)
