"""Marginal slopes, by finite differences of marginal means."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tlmm.design.newdata import encoding as new
from tlmm.design.newdata.targets import Targets
from tlmm.errors import ModelError, warn
from tlmm.formula.expressions import UndefinedValue
from tlmm.inference import wald
from tlmm.inference.averages import (
    At,
    Averages,
    Means,
    as_list,
    averages,
    encode,
    index_of,
    slope_steps,
    tests_of,
)
from tlmm.inference.fit import Fit
from tlmm.inference.labels import described
from tlmm.linalg.arrays import Array
from tlmm.report.label_record import mentioned, of_variables

Stencil = Mapping[int, float]  # the weight of the mean at each number of steps

_CENTRAL = {1: 0.5, -1: -0.5}
_FORWARD = {0: -1.5, 1: 2.0, 2: -0.5}
_BACKWARD = {0: 1.5, -1: -2.0, -2: 0.5}
_CHANGE_OF_SLOPE = {1: 1.0, 0: -2.0, -1: 1.0}
_ROUNDING = 1e-13


def _without_rounding(quotients: Targets, summands: Targets) -> Targets:
    """Exact zeros where the mean is flat, since rounding error has a standard error too."""
    if any(term.grouping is None and term.Z.any() for term in quotients.terms):
        return quotients  # a smooth is nowhere flat
    is_flat = np.abs(quotients.X).max(axis=0) < _ROUNDING * np.abs(summands.X).max(axis=0)
    is_flat &= np.abs(quotients.base) <= _ROUNDING * np.abs(summands.base)
    return replace(quotients, X=quotients.X * ~is_flat, base=quotients.base * ~is_flat)


@dataclass(frozen=True, eq=False)
class _Differences:
    """Of the means of `plan`. `steps` has the covariate's step at each row of its grid."""

    fit: Fit
    plan: Averages
    covariate: Hashable
    steps: Array
    weighting: str

    def quotients(self, stencil: Stencil, stretch: float = 1.0) -> Means:
        steps = stretch * self.steps
        grids = [self.plan.grid.copy() for _ in stencil]
        for grid, count in zip(grids, stencil, strict=True):
            grid[self.covariate] = grid[self.covariate] + count * steps
        weights = [sparse.diags(weight / steps) @ self.plan.weights for weight in stencil.values()]
        whole_grid = pd.concat(grids, ignore_index=True)
        plan = replace(self.plan, grid=whole_grid, weights=sparse.vstack(weights).tocsr())
        quotients = encode(self.fit.design, plan, self.weighting)
        summands = encode(self.fit.design, replace(plan, weights=abs(plan.weights)), "")
        return replace(quotients, targets=_without_rounding(quotients.targets, summands.targets))

    def size(self, stencil: Stencil, stretch: float = 1.0) -> Array:
        """The quotients' standard errors, which do not vanish by chance as estimates may."""
        targets = self.quotients(stencil, stretch).targets
        return wald.of_targets(self.fit.estimate, targets)[1]

    def refuse_a_jump(self, size: Array, doubled: Array) -> None:
        """Across a jump, a quotient shrinks as its step grows."""
        if (doubled < 0.9 * size).any():
            raise ModelError(
                f"The mean jumps, or is infinitely steep, at this value of {self.covariate!r}, so "
                f"it has no slope there. Give another with at={{{self.covariate!r}: ...}}."
            )

    def _one_sided(self) -> Stencil:
        """Where the formula is undefined on one side."""
        try:
            self.quotients(_FORWARD)
        except UndefinedValue:
            return _BACKWARD
        return _FORWARD

    def stencil(self) -> Stencil:
        """As its step doubles, the change of slope doubles on a curve and stays put at a kink."""
        try:
            change = self.size(_CHANGE_OF_SLOPE)
        except UndefinedValue:
            return self._one_sided()
        is_material = change > 1e-3 * self.size(_CENTRAL)
        if not is_material.any():
            return _CENTRAL
        change, doubled = change[is_material], self.size(_CHANGE_OF_SLOPE, 2)[is_material]
        self.refuse_a_jump(change, doubled)
        if (doubled > 1.2 * change).all():
            return _CENTRAL
        warn(
            f"The mean has a kink at this value of {self.covariate!r}, so these are its slopes "
            f"just above it. For those below, give a smaller value with at={{{self.covariate!r}: "
            "...}."
        )
        return _FORWARD


def marginal_slopes(
    fit: Fit, covariate: Hashable, by: Any, at: At, alpha: float, weights: str
) -> pd.DataFrame:
    design = fit.design
    names = as_list(by)
    if len(set(names)) < len(names):
        raise ModelError("Name each column in by= only once.")
    plan = averages(design, names, at, weights)
    steps = slope_steps(design, covariate, plan.grid)
    if not names:
        plan = replace(plan, labels=pd.DataFrame({"slope": [covariate]}))
    differences = _Differences(fit, plan, covariate, steps, weights)
    stencil = differences.stencil()
    differences.refuse_a_jump(differences.size(stencil), differences.size(stencil, 2))
    slopes = differences.quotients(stencil)
    table = tests_of(fit, slopes.targets, alpha)
    new.warn_of_inestimable(int(np.isnan(table["estimate"]).sum()))
    responses = mentioned(*design.responses)
    notes = [f"Estimates are changes in {responses} per unit of {mentioned(covariate)}."]
    labels = {str(covariate): of_variables(covariate).as_lists()}
    frame = pd.DataFrame(table, index_of(slopes.labels))
    return described(frame, fit, "marginal_slopes", alpha, notes + slopes.notes, labels=labels)
