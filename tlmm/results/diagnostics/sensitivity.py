"""How much a subject or a single value matters to the estimates."""

from collections.abc import Hashable, Sequence
from itertools import product

import numpy as np
import pandas as pd

from tlmm.algorithms.progress import tracked
from tlmm.diagnostics import influence as deletion
from tlmm.diagnostics.contamination import both_families, shifted_fit
from tlmm.errors import (
    ConvergenceWarning,
    DataError,
    ModelError,
    check_choice,
    suggestion,
    warn,
)
from tlmm.fitting.estimate import Estimate
from tlmm.linalg.arrays import Array
from tlmm.results.diagnostics.factor_levels import levels_to_leave_out
from tlmm.results.fit import Fit
from tlmm.results.parameters import scales

_MOST_REFITS = 100  # the most subjects for which influence() refits by default


def _reported_changes(fit: Fit, changes: Array) -> Array:
    """Changes in the family's parameters as reported. From infinity to infinity is no change."""
    tails = fit.problem.tails
    before = tails.reported(fit.point.shape)
    after = tails.reported(np.clip(fit.point.shape + changes, *tails.bounds))
    return np.subtract(after, before, np.zeros_like(after), where=after != before)


def influence(
    fit: Fit,
    method: str,
    n_jobs: int | None,
    progress: bool | str,
    groups: Hashable | Sequence[str] | None,
) -> pd.DataFrame:
    check_choice("method", method, ("auto", "exact", "one-step"))
    fit.need_fit("influence()")
    estimate = fit.estimate
    levels = levels_to_leave_out(fit.design, groups)
    subjects = levels.as_subjects(fit.problem)
    if subjects is not None and len(subjects) < 3:
        raise ModelError(
            "influence() needs at least three subjects to leave one out. Name another column with "
            "groups=, or use diagnostics() or contamination()."
        )
    if method == "auto":
        has_many_subjects = subjects is not None and len(subjects) > _MOST_REFITS
        method = "one-step" if has_many_subjects else "exact"
    if method == "exact":
        changes = deletion.exact(estimate, levels.codes, n_jobs, progress)
    elif subjects is None:
        raise ModelError(
            f"method='one-step' needs independent subjects, which the {levels.description} are "
            "not. Use method='exact', with n_jobs=-1 if the refits are slow."
        )
    else:
        changes = deletion.one_step(estimate)[subjects]
    n_failed = np.isnan(changes).any(axis=1).sum()
    if n_failed:
        warn(
            f"Without {n_failed} of the {levels.description} the model cannot be fitted. Their "
            "rows hold NaN.",
            ConvergenceWarning,
        )
    changes[:, fit.shapes] = _reported_changes(fit, changes[:, fit.shapes])
    table = pd.DataFrame(changes, levels.labels, fit.names).loc[:, fit.free]
    distance = deletion.cooks_distance(estimate, changes)
    table.insert(0, "cooks_distance", distance, allow_duplicates=True)
    return table


def _values_of_row(fit: Fit, row: Hashable, response: str | None) -> Array:
    """The positions of a row's observed values: of all its responses, or of one."""
    design = fit.design
    if response is not None and response not in design.responses:
        raise ModelError(
            f"There is no response {response!r}. {suggestion(response, design.responses)}"
        )
    positions = np.flatnonzero(design.rows.index.isin([row]))
    if len(positions) != 1:
        raise ModelError(
            f"{len(positions)} fitted rows have the label {row!r}. Give the label of exactly one, "
            "after data.reset_index() if labels repeat."
        )
    wanted = design.value_rows == positions[0]
    if response is not None:
        wanted &= design.response == design.responses.index(response)
    if not wanted.any():
        raise ModelError(f"{response!r} is missing in row {row!r}. Choose another row.")
    return np.flatnonzero(wanted)


def _contamination_line(fit: Fit, refit: Estimate) -> Array:
    units = fit.problem.units
    se = np.sqrt(np.diag(units.cov_beta(refit.cov_fixed)))
    serial = fit.problem.errors.serial_values(refit.point.errors).values()
    return np.where(refit.run.converged, [*units.beta(refit.point.beta), *se, *serial], np.nan)


def contamination(
    fit: Fit,
    row: Hashable,
    shifts: Sequence[float] | None,
    response: str | None,
    progress: bool | str = "auto",
) -> pd.DataFrame:
    if fit.prior is not None:
        raise ModelError(
            "The t takes no prior, so there is nothing to set beside this fit. Leave out prior=."
        )
    values = _values_of_row(fit, row, response)
    if fit.problem.censored is not None and fit.problem.censored[values].any():
        raise ModelError(f"Row {row!r} is censored, and has no value to shift. Choose another row.")
    if shifts is None:
        largest = 10 * fit.problem.units.responses[fit.design.response[values]].min()
        grid = np.linspace(-largest, largest, 21)
    else:
        grid = np.atleast_1d(np.asarray(shifts, float))

    names = fit.design.fixed_names
    columns = [*names, *(f"se({name})" for name in names), *scales.correlation_params(fit).index]
    rows = {}
    problems = {
        name: fit.problem.but(tails=tails) for name, tails in both_families(fit.problem).items()
    }
    refits = list(product(problems, grid))
    for family, shift in tracked(refits, progress, "contamination", len(refits)):
        try:
            refit = shifted_fit(problems[family], fit.reml, fit.estimate.cov_type, values, shift)
            rows[family, shift] = _contamination_line(fit, refit)
        except DataError:  # a function of fitted() is undefined
            rows[family, shift] = np.full(len(columns), np.nan)
    index = pd.MultiIndex.from_tuples(rows, names=["family", "shift"])
    table = pd.DataFrame(list(rows.values()), index, columns)
    n_failed = table.isna().any(axis=1).sum()
    if n_failed:
        warn(f"{n_failed} of the refits did not converge. Their rows hold NaN.", ConvergenceWarning)
    return table
