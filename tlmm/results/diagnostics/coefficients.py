"""Says when a coefficient is not a difference in means, or rests on rows that disagree."""

import numpy as np

from tlmm.design.design import Design
from tlmm.errors import listing
from tlmm.linalg.arrays import Array
from tlmm.results.fit import Fit

_MOST_NAMED = 3


def not_a_mean(fit: Fit) -> list[str]:
    gap = fit.gap_from_means
    if gap is None:
        return []
    cause = "The residuals are skewed, so the coefficients compare typical values, and not means"
    if fit.problem.tails.is_skewed:
        cause = "The skewed family does not describe these data, so its coefficients are not means"
    is_transformed = any("(" in response for response in fit.design.responses)
    by_log = "" if is_transformed else " Or model the log of the response."
    return [
        f"{cause}: {fit.design.fixed_names[gap.position]!r} is {gap.estimate:.3g} here, and "
        f"{gap.by_normal:.3g} under Normal. For means, use family=tlmm.Normal().{by_log}"
    ]


def _level(design: Design, rows: Array) -> str:
    """The predictors' values that these rows share, or the one that only they have."""
    shared = {}
    for identifier in dict.fromkeys(design.blueprint.fixed.variables):
        name = design.blueprint.scope.columns[identifier]
        values = design.rows.columns[name].plain()
        if values.iloc[rows].nunique() == 1:
            value = values.iloc[rows[:1]].tolist()[0]
            shared[f"{name} = {value!r}"] = int((values == value).sum())
    alone = [text for text, count in shared.items() if count == len(rows)]
    return " and ".join(alone[:1] or shared)


def _dispute(fit: Fit, change: Array) -> str:
    design, problem = fit.design, fit.problem
    moves = change @ problem.X / problem.multiplier
    largest = moves[np.abs(moves).argmax()]
    rows = np.unique(design.value_rows[np.abs(moves) > abs(largest) / 2])
    level = _level(design, rows)
    place = f"rows {listing(design.rows.index[rows].tolist())}"
    side = "higher" if largest > 0 else "lower"
    return f"{f'{level} ({place})' if level else place} could be {abs(largest):.3g} {side}"


def disputed(fit: Fit) -> list[str]:
    rivals = fit.estimate.rivals if fit.converged else []
    if not rivals:
        return []
    disputes = "; ".join(_dispute(fit, change) for change in rivals[:_MOST_NAMED])
    if len(rivals) > _MOST_NAMED:
        disputes += f"; and so for {len(rivals) - _MOST_NAMED} more"
    covered = "cover both" if fit.estimate.cov_type == "robust" else "do not allow for that"
    return [
        f"Some rows disagree, and the data cannot tell which is the outlier: {disputes}. The "
        f"intervals {covered}. Check those rows."
    ]
