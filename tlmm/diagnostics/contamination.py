"""How the estimates move as one observation is shifted, for heavy tails beside the normal."""

from collections.abc import Hashable, Sequence
from itertools import product

import numpy as np
import pandas as pd

from tlmm.errors import ConvergenceWarning, DataError, ModelError, suggestion, warn
from tlmm.families.named_families import NORMAL, NORMAL_ROWS, IndependentT, StudentT, tails_of
from tlmm.families.tails import Tails
from tlmm.fitting import estimation
from tlmm.fitting.estimate import Estimate
from tlmm.inference import scales
from tlmm.inference.fit import Fit
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array
from tlmm.numerics.parallel import tracked


def _both_families(problem: Problem) -> dict[str, Tails]:
    """The fit's own family and the normal, by name. A normal fit is set beside the t."""
    heavy = problem.tails
    is_censored = problem.censored is not None
    if heavy.is_normal:
        by_subject = problem.n_subjects > 1 and not is_censored
        heavy = tails_of(StudentT() if by_subject else IndependentT())
    return {heavy.law.name: heavy, "normal": NORMAL_ROWS if is_censored else NORMAL}


def _shifted_fit(fit: Fit, tails: Tails, values: Array, shift: float) -> Estimate:
    """With `shift`, in the user's units, added to each of `values`.

    This is the experiment of Pinheiro, Liu and Wu (2001), section 5.1.1.
    """
    problem = fit.problem
    change = np.zeros(problem.n_values)
    change[values] = shift * problem.multiplier[values]
    return estimation.fit(
        problem.but(y=problem.y + change, tails=tails), reml=fit.reml, method=fit.estimate.method
    )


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
    families = _both_families(fit.problem)
    refits = list(product(families, grid))
    for family, shift in tracked(refits, progress, "contamination", len(refits)):
        try:
            refit = _shifted_fit(fit, families[family], values, shift)
            rows[family, shift] = _contamination_line(fit, refit)
        except DataError:  # a function of fitted() is undefined
            rows[family, shift] = np.full(len(columns), np.nan)
    index = pd.MultiIndex.from_tuples(rows, names=["family", "shift"])
    table = pd.DataFrame(list(rows.values()), index, columns)
    n_failed = table.isna().any(axis=1).sum()
    if n_failed:
        warn(f"{n_failed} of the refits did not converge. Their rows hold NaN.", ConvergenceWarning)
    return table
