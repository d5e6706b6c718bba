"""Says when a few rows lie so far out in a column that they decide a coefficient."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from tlmm.design.checks import far_values
from tlmm.design.checks.far_values import CLEAR, FarValues
from tlmm.design.design import Design
from tlmm.errors import TlmmError, listing
from tlmm.fitting import estimation
from tlmm.fitting.estimate import Estimate
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem, without
from tlmm.likelihood.user_scale import to_point, to_values
from tlmm.linalg.arrays import Array, invert_positive
from tlmm.standard_errors.information import observed_about_fixed

_CLEAR_SHIFT = 1.5  # in standard errors of the fit without the far-out rows
_GROSS_SHIFT = 4
_WAY_OUT = "If it is a slip or a code for a missing value, correct it or set it to NaN."


@dataclass(frozen=True, eq=False)
class Trimmed:
    """`beta` and `se` are in the user's units, and `start` in those of the whole problem."""

    beta: Array
    se: Array
    start: Point


def standard_errors(estimate: Estimate, cov_fixed: Array) -> Array:
    return np.sqrt(np.diag(estimate.problem.units.cov_beta(cov_fixed)))


def fit_without(problem: Problem, left_out: Array, reml: bool) -> Trimmed | None:
    """None if the other values do not determine the model. fitted() keeps its first values."""
    rest = replace(without(problem, left_out), fitted_covariates=None)
    if not rest.can_be_fitted:
        return None
    with suppress(TlmmError, np.linalg.LinAlgError):
        estimate = estimation.fit(rest.with_response(rest.response(slice(None))), reml=reml)
        if estimate.run.converged:
            values = to_values(estimate.problem, estimate.point)
            se = standard_errors(estimate, estimate.cov_fixed)
            return Trimmed(values.beta, se, to_point(problem, values))
    return None


def information_share(problem: Problem, values: Array) -> float:
    """The most that some values hold of the sum of squares, along any direction of a design."""
    designs = [problem.X, *(term.Z for term in problem.terms if term.grouping is not None)]
    shares = [np.linalg.norm(design[:, values], 2) ** 2 for design in designs if len(design)]
    return max(shares, default=0.0) / problem.n_values


def expected_information_misleads(estimate: Estimate) -> bool:
    """It counts a far-out row in full, although the fit may have given that row no weight."""
    objective, point = estimate.objective, estimate.point
    if not (estimate.run.converged and estimate.likelihood.has_expected_information):
        return False
    expected, observed = (
        standard_errors(estimate, invert_positive(information))
        for information in (
            objective.fixed_information(point),
            observed_about_fixed(objective, point),
        )
    )
    return bool((observed > 1.15 * expected).any())


def _is_absurd(design: Design, far: FarValues) -> bool:
    """Such a value decides a standard error, even if it agrees with the other rows."""
    if far.surprise < 2 * CLEAR:
        return False
    if far.is_response:
        return True
    share = information_share(design.problem, design.by_value(far.is_far))
    return far.ratio >= 10 and share > 0.5


def _place(design: Design, far: FarValues) -> str:
    rows = design.rows.index[far.is_far].tolist()
    text = f"in row{'s' * (len(rows) > 1)} {listing(rows)}"
    factor = far.factor or design.hierarchy.subject
    if factor is None or not factor.columns:
        return text
    levels = f"{factor.name} {listing(factor.labels[np.unique(factor.codes[far.is_far])].tolist())}"
    return f"for {levels}" if far.factor else f"{text} ({levels})"


def _description(design: Design, far: FarValues) -> str:
    values = [f"{value:.8g}" for value in np.unique(far.values[far.is_far])]
    shown = ", ".join(values[:4]) + " and more" * (len(values) > 4)
    others = far.values[~far.is_far]
    return (
        f"{far.column!r} is {shown} {_place(design, far)}, far from its other values, which run "
        f"from {others.min():.6g} to {others.max():.6g}."
    )


class FarRows:
    """A design's far-out rows, and the fit without them. With no such rows there is no work."""

    def __init__(self, design: Design, reml: bool) -> None:
        self._design = design
        self._found = far_values.find(design)
        self._trimmed = None
        if self._found:
            is_far = design.by_value(np.any([far.is_far for far in self._found], axis=0))
            self._trimmed = fit_without(design.problem, is_far, reml)

    def starts(self, problem: Problem) -> tuple[Point, ...]:
        """For the design's problem, or for one with further terms in its variance formula."""
        if self._trimmed is None:
            return ()
        start, errors = self._trimmed.start, problem.errors
        n_new = errors.size - len(start.errors)
        at = errors.level_part.stop - n_new
        return (start.but(errors=np.insert(start.errors, at, np.zeros(n_new))),)

    def _effect(self, estimate: Estimate) -> tuple[float, str]:
        """The largest shift that they cause in a coefficient, in standard errors and in words."""
        clean, beta = self._trimmed, estimate.problem.units.beta(estimate.point.beta)
        shifts = np.abs(beta - clean.beta) / clean.se if clean and len(beta) else np.zeros(1)
        k = shifts.argmax()
        if clean is None or shifts[k] < 1:
            return 0, "So far out, a value can decide a coefficient and its standard error."
        return shifts[k], (
            f"That moves the estimate of {self._design.fixed_names[k]!r} from {clean.beta[k]:.3g} "
            f"(SE {clean.se[k]:.2g}) to {beta[k]:.3g}."
        )

    def cautions(self, estimate: Estimate) -> list[str]:
        """The clearer a gap is, the smaller the shift that is worth a warning."""
        if not self._found:
            return []
        shift, effect = self._effect(estimate)
        matters = shift > _CLEAR_SHIFT or expected_information_misleads(estimate)
        return [
            f"{_description(self._design, far)} {effect} {_WAY_OUT}"
            for far in self._found
            if shift > _GROSS_SHIFT
            or (matters and far.surprise > CLEAR)
            or _is_absurd(self._design, far)
        ]
