"""`contrasts` and `pairwise`, with their adjustment for multiple comparisons."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tlmm.design.newdata import encoding as new
from tlmm.errors import ModelError, check_choice, listing
from tlmm.inference import contrast_coefficients, multiplicity, response_scale, wald
from tlmm.inference.averages import (
    At,
    Means,
    as_list,
    index_of,
    map_back,
    of_factors,
    tests_of,
    unused_name,
)
from tlmm.inference.contrast_coefficients import Contrasts, How
from tlmm.inference.fit import Fit
from tlmm.inference.labels import described
from tlmm.inference.response_scale import Inverse
from tlmm.linalg.arrays import Array
from tlmm.report.label_record import mentioned

_BATCH = 1_000_000  # entries of the contrasts' design held at once
_MOST_EXACT = 500  # contrasts in one multivariate t
_ADJUSTMENTS = {
    "tukey": "Tukey's method",
    "dunnett": "Dunnett's method",
    "bonferroni": "Bonferroni's method",
    "holm": "Holm's method, with Bonferroni's intervals",
}


@dataclass(frozen=True, eq=False)
class _Compared:
    """The means, with their `values` on the scale of the comparison and its `slopes` in theirs."""

    fit: Fit
    found: Means
    values: Array | None
    slopes: Array

    @classmethod
    def of(cls, fit: Fit, compared: Means, inverses: Sequence[Inverse]) -> "_Compared":
        """A transform that gives no ratios is undone first, by the delta method."""
        targets = compared.targets
        slopes = np.ones(len(targets.unit))
        undone = [k for k, one in enumerate(inverses) if one.steps and not one.of_differences()]
        if not undone:
            return cls(fit, compared, None, slopes)
        centres, _ = wald.of_targets(fit.estimate, targets)
        values = targets.base + targets.unit * centres.values
        is_estimable = np.isfinite(new.estimable(targets, quiet=True))
        for k in undone:
            own = compared.response == k
            values[own], slopes[own] = inverses[k].with_slope(values[own])
            if (own & is_estimable & ~(np.isfinite(slopes) & (slopes != 0))).any():
                raise ModelError(
                    f"A mean lies outside the range of the transform of {inverses[k].name!r}, so "
                    "it has no median to compare. Use scale='model', or other values in at=."
                )
        is_lost = np.isin(compared.response, undone) & ~is_estimable
        return cls(fit, compared, np.where(is_lost, np.nan, values), np.where(is_lost, 1, slopes))

    def _batches(self, matrix: Any) -> Iterator[Any]:
        size = max(_BATCH // (1 + len(self.found.targets.X)), 1)
        return (matrix[:, start : start + size] for start in range(0, matrix.shape[1], size))

    def _linearised(self, matrix: Any) -> Any:
        return (sparse.diags(self.slopes) @ matrix).tocsc()

    def tests(self, matrix: Any, alpha: float) -> dict[str, Array]:
        targets, batches = self.found.targets, self._batches(self._linearised(matrix))
        tests = _joined([tests_of(self.fit, targets.combined(one), alpha) for one in batches])
        if self.values is None:
            return tests
        return wald.t_tests(self.values @ matrix + 0 * tests["se"], tests["se"], tests["df"], alpha)

    def correlation(self, matrix: Any) -> Array:
        """From the variances of differences, which count the effects of any smooths too."""

        def roots(matrix: Any) -> Array:
            batches = map(self.found.targets.combined, self._batches(matrix))
            return np.hstack([wald.of_targets(self.fit.estimate, one)[1] for one in batches])

        matrix, count = self._linearised(matrix), matrix.shape[1]
        matrix = matrix @ sparse.diags(1 / np.maximum(roots(matrix), 1e-100))
        pairs = np.triu_indices(count, 1)
        squares = np.zeros((count, count))
        squares[pairs] = (
            roots((matrix @ contrast_coefficients.differences(count, *pairs)).tocsc()) ** 2
        )
        return 1 - (squares + squares.T) / 2


def _joined(parts: Sequence[dict[str, Array]]) -> dict[str, Array]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _adjustment(adjust: str | None, how: Any, reference: Any) -> str:
    check_choice("adjust", adjust, ("auto", *_ADJUSTMENTS, "none", None))
    is_pairwise = isinstance(how, str) and how == "pairwise"
    if reference is not None and not is_pairwise and not isinstance(how, list | tuple):
        raise ModelError("reference= goes with how='pairwise'. Leave it out.")
    is_all_pairs = is_pairwise and reference is None
    if adjust == "auto":
        return "tukey" if is_all_pairs else "dunnett" if is_pairwise else "holm"
    if adjust == "dunnett" and is_all_pairs:
        raise ModelError("adjust='dunnett' compares with a control. Name it with reference=.")
    if adjust == "tukey" and not is_all_pairs:
        raise ModelError(
            "adjust='tukey' is for all pairs. With reference=, or other contrasts, use "
            "adjust='dunnett' or 'holm'."
        )
    return adjust or "none"


def _meaning(inverse: Inverse) -> str:
    ratio = inverse.of_differences()
    if ratio is not None:
        return f"Ratio of {inverse.centre}s of {mentioned(ratio.name)}"
    return f"Difference of {inverse.centre}s of {mentioned(inverse.name)}"


def _scale_notes(inverses: list[Inverse]) -> list[str]:
    notes = []
    for inverse in inverses:
        ratio = inverse.of_differences()
        if ratio is not None:
            notes.append(
                f"Estimates are ratios of {inverse.centre}s of {mentioned(ratio.name)}. Tests of a "
                "ratio of 1, and intervals, are made on the log scale."
            )
        elif inverse.is_curved:
            notes.append(
                f"Estimates are differences of {inverse.centre}s of {mentioned(inverse.name)}, "
                "with tests and intervals by the delta method."
            )
    return notes


def adjustment_words(adjust: str, by: list[Any], across: bool = False) -> str:
    """Such as "adjusted by Tukey's method"."""
    if adjust == "none":
        return "not adjusted for multiple comparisons"
    groups = mentioned(*by, between=" and ")
    scope = f", within each level of {groups}" if by else ""
    if across:
        scope = f", over all levels of {groups}"
        if adjust == "tukey":
            scope = f" within each level of {groups}, and by Bonferroni's across them"
    return f"adjusted by {_ADJUSTMENTS[adjust]}{scope}"


def _adjusted(
    compared: _Compared, matrix: Any, adjust: str, alpha: float, n_families: int
) -> dict[str, Array]:
    """The tests of one family, which shares its level with the others."""
    tests = compared.tests(matrix, alpha / n_families)
    if adjust == "dunnett" and matrix.shape[1] > 1:
        if matrix.shape[1] > _MOST_EXACT:
            raise ModelError(f"adjust='dunnett' takes up to {_MOST_EXACT} contrasts. Use 'holm'.")
        return multiplicity.dunnett(tests, compared.correlation(matrix), alpha)
    if adjust != "dunnett":
        n_means = len(np.unique(matrix.indices))
        tests = multiplicity.adjust_pairs(tests, adjust, n_means, alpha / n_families)
    return tests | {"pvalue": np.minimum(tests["pvalue"] * n_families, 1)}


def _of_group(levels: pd.DataFrame, how: Any, reference: Any, inverse: Inverse) -> Contrasts:
    hows = how if isinstance(how, list | tuple) else [how]
    gives_ratios = inverse.of_differences() is not None
    sign = " / " if gives_ratios else " - "
    if hows is how and len(how) > 1:
        found = contrast_coefficients.interaction(levels, how, reference, sign)
    else:
        found = contrast_coefficients.among(levels, hows[0], reference, sign)
    is_unbalanced = np.abs(found.matrix.sum(axis=0)) > 1e-9 * abs(found.matrix).sum(axis=0)
    if gives_ratios and ("polynomial" in hows or is_unbalanced.any()):
        raise ModelError(
            "After a log, scale='response' gives ratios. A polynomial contrast is none, and nor "
            "is one whose coefficients do not sum to zero. Use scale='model'."
        )
    return found


def groups_of(by_labels: pd.DataFrame) -> list[Array]:
    """The means that share their levels of `by`, which stand together."""
    starts = np.flatnonzero(~by_labels.duplicated()) if by_labels.shape[1] else [0]
    return np.split(np.arange(len(by_labels)), starts[1:])


def _sides(levels: pd.DataFrame) -> dict[str, list[list[str]]]:
    """For each level's name, its pairs of a variable and a level."""
    texts = levels.drop_duplicates().astype(str).to_numpy().tolist()
    variables = list(map(str, levels))
    return {", ".join(row): list(map(list, zip(variables, row, strict=True))) for row in texts}


def contrasts(
    fit: Fit,
    factor: Any,
    how: How | Sequence[How],
    by: Any,
    at: At,
    adjust: str | None,
    alpha: float,
    reference: Any = None,
    weights: str = "equal",
    scale: str = "model",
    across: bool = False,
) -> pd.DataFrame:
    check_choice("across", across, (False, True))
    factors = as_list(factor)
    if isinstance(how, list | tuple) and len(how) != len(factors):
        raise ModelError(f"Give one kind of contrast for each of {listing(factors)}, or just one.")
    how = how[0] if isinstance(how, list | tuple) and len(how) == 1 else how
    adjust = _adjustment(adjust, how, reference)
    inverses = response_scale.inverses(fit.design, scale)
    found = of_factors(fit.design, factors, as_list(by), at, weights)
    levels, by_labels = found.labels[factors], found.labels.drop(columns=factors)
    if across and (adjust == "none" or not by_labels.shape[1]):
        raise ModelError("across=True adjusts over the levels of by=. Give both by= and adjust=.")
    groups = [members for members in groups_of(by_labels) if len(members) > 1]
    if not groups:
        raise ModelError(
            f"{factor!r} has one value here. For a covariate, give some with "
            f"at={{{factor!r}: [...]}}."
        )

    sides = {unused_name("contrast", by_labels): _sides(levels)}
    if isinstance(how, list | tuple):
        sides = {name: _sides(levels[[name]]) for name in factors}
    every = sparse.identity(len(levels), format="csc")
    matrices, keys, firsts = [], [], []
    for members in groups:
        inverse = inverses[found.response[members[0]]]
        matrix, names = _of_group(levels.iloc[members], how, reference, inverse)
        matrices.append(every[:, members] @ matrix)
        firsts.append(np.full(matrix.shape[1], members[0]))
        keys.append(pd.DataFrame(dict(zip(sides, names, strict=True))))
    first = np.concatenate(firsts)

    if across and adjust != "tukey":
        matrices = [sparse.hstack(matrices, format="csc")]
    compared, n_families = _Compared.of(fit, found, inverses), len(matrices) if across else 1
    tests = _joined([_adjusted(compared, one, adjust, alpha, n_families) for one in matrices])
    new.warn_of_inestimable(int(np.isnan(tests["estimate"]).sum()))
    map_back(tests, found.response[first], [one.of_differences() for one in inverses])
    labels = [by_labels.iloc[first].reset_index(drop=True), pd.concat(keys, ignore_index=True)]
    frame = pd.DataFrame(tests, index_of(pd.concat(labels, axis=1)))

    is_curved = any(inverse.is_curved for inverse in inverses)
    meanings = list(map(_meaning, inverses)) if is_curved else []
    notes = [*_scale_notes(inverses), *found.notes]
    if "polynomial" in as_list(how):
        notes.append(
            "Each polynomial contrast is the leading coefficient of a curve of its degree."
        )
    if len(frame) > 1:
        is_adjusted = across or max(one.shape[1] for one in matrices) > 1
        words = adjustment_words(adjust if is_adjusted else "none", list(by_labels), across)
        notes.append(f"P-values and intervals are {words}.")
    kind = "pairwise" if isinstance(how, str) and how == "pairwise" else "contrasts"
    sides = {str(heading): known for heading, known in sides.items()}
    return described(frame, fit, kind, alpha, notes, meanings, sides=sides)
