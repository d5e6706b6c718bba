"""The missing responses of the fitted data, as values to predict."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tlmm.design.design import Design
from tlmm.design.newdata.encoding import Needs, encode, with_covariates
from tlmm.design.newdata.targets import Targets
from tlmm.design.row_selection import Rows
from tlmm.linalg.arrays import Array


def _joined(rows: Rows, extra: Rows) -> Rows:
    if not len(extra):
        return rows
    columns = {}
    for name, column in rows.columns.items():
        values = pd.concat([column.values, extra.columns[name].values], ignore_index=True)
        columns[name] = replace(column, values=values)
    assert rows.positions is not None and extra.positions is not None
    positions = np.concatenate([rows.positions, extra.positions])
    return Rows(columns, rows.index.append(extra.index), positions)


def gaps(design: Design) -> tuple[Targets, Rows, Array]:
    """The missing responses as targets, the rows that have all else, and those rows' responses."""
    n_responses = len(design.responses)
    n_unanswered = len(design.unanswered)
    rows = _joined(design.rows, design.unanswered)
    y = np.hstack([design.y, np.full((n_responses, n_unanswered), np.nan)]).T
    serial = design.clock is not None and n_unanswered > 0
    targets = encode(design, rows, Needs(subjects=True, serial=serial, new_subjects=True))
    targets = with_covariates(design, rows, targets)

    # A fitted row keeps its place, so that its observed responses inform its missing ones.
    fitted = design.problem.occasions
    value_of_row = np.empty(len(design.rows), int)
    value_of_row[design.value_rows] = np.arange(len(fitted.row))
    value = np.repeat(value_of_row, n_responses)
    observed_rows = slice(0, len(value))
    targets.occasions.block[observed_rows] = fitted.block[value]
    targets.occasions.time[observed_rows] = fitted.time[value]
    if design.problem.nested:
        targets.subject[observed_rows] = design.problem.subjects.codes[value]
    return targets.take(np.flatnonzero(np.isnan(y))), rows, y
