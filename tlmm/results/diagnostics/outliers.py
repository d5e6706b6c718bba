"""Who stands out: subjects, single values, or the levels of any factor."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from tlmm.diagnostics import levels as judging
from tlmm.diagnostics.outlier_table import table as columns_of
from tlmm.errors import check_alpha
from tlmm.results.diagnostics.factor_levels import Levels, named_levels, subject_levels
from tlmm.results.fit import Fit


def by_level(fit: Fit, levels: Levels, alpha: float) -> pd.DataFrame:
    subjects = levels.as_subjects(fit.problem) if fit.distances.of_subjects else None
    if subjects is None:
        columns = columns_of(*judging.of_levels(fit.estimate, levels.codes, alpha), alpha)
    else:
        columns = columns_of(fit.distances, fit.estimate.posterior.weights(alpha), alpha)
        columns = {name: column[subjects] for name, column in columns.items()}
    if fit.problem.censored is not None:
        columns["n_censored"] = np.bincount(levels.codes, fit.problem.censored != 0).astype(int)
    return pd.DataFrame(columns, levels.labels)


def by_subject(fit: Fit, alpha: float) -> pd.DataFrame:
    return by_level(fit, subject_levels(fit.design), alpha)


def by_value(fit: Fit, alpha: float, with_leverage: bool = False) -> pd.DataFrame:
    design, censoring = fit.design, fit.problem.censored
    columns = columns_of(*judging.of_values(fit.estimate, alpha), alpha)
    if censoring is not None:
        columns["censored"] = np.select([censoring > 0, censoring < 0], ["below", "above"], "")
    if with_leverage:
        columns["leverage"] = judging.leverages(fit.estimate)
    table = pd.DataFrame(columns, design.rows.index[design.value_rows])
    factors = [term.factor for term in design.terms] + [design.hierarchy.subject]
    for name in dict.fromkeys(name for factor in factors if factor for name in factor.columns):
        labels = design.rows.columns[name].plain().to_numpy()[design.value_rows]
        table[f"{name} (group)" if name in columns else name] = labels
    if len(design.responses) > 1:
        responses = pd.Index(design.responses, name="response")
        table = table.set_index(responses[design.response], append=True)
    return table.iloc[np.argsort(design.value_rows, kind="stable")]


def diagnostics(fit: Fit, alpha: float, level: Hashable | Sequence[str] | None) -> pd.DataFrame:
    check_alpha(alpha)
    if level is None and fit.distances.of_subjects:
        table = by_subject(fit, alpha)
        if fit.problem.n_subjects == fit.problem.n_values:  # each row is a subject
            table["leverage"] = judging.leverages(fit.estimate)
        return table
    if level is None or (isinstance(level, str) and level == "row"):
        return by_value(fit, alpha, with_leverage=True)
    return by_level(fit, named_levels(fit.design, level, "level"), alpha)


def of_response(fit: Fit, levels: Levels, response: str, alpha: float) -> pd.DataFrame:
    """Each level's values of one response, given the responses that the formula names before it."""
    design = fit.design
    cells, codes = np.unique(
        levels.codes * len(design.responses) + design.response, return_inverse=True
    )
    level, own = np.divmod(cells, len(design.responses))
    table = by_level(fit, Levels(levels.description, codes, levels.labels[level]), alpha)
    return table[own == design.responses.index(response)]
