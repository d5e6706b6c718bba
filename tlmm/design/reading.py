"""A formula, read against the data's columns and the caller's names."""

import re
from collections.abc import Hashable, Sequence

import pandas as pd

from tlmm.data.source import Source, UnknownColumn, unknown_column
from tlmm.design.options import Options
from tlmm.errors import ModelError
from tlmm.formula.blueprint import Blueprint
from tlmm.formula.functions import FUNCTIONS
from tlmm.formula.reading.parse import response_names
from tlmm.formula.reading.scope import Caller, Scope


def read_formula(
    formula: str | Sequence[str], source: Source, options: Options, caller: Caller
) -> Blueprint:
    """Parse the formula, and look its names up in the data and then among the caller's."""
    scope = Scope(source.names, len(source.index), caller, list(FUNCTIONS))
    with source.naming_a_title(), scope.naming_odd_columns(formula):
        blueprint = Blueprint(formula, scope, options.random_structure)
    scope.close()
    if options.response_structure == "diagonal" and len(blueprint.names) == 1:
        raise ModelError("response_structure='diagonal' needs several responses. Leave it out.")
    return blueprint


def _absent(formula: str | Sequence[str], source: Source) -> list[Hashable]:
    """The variables on the left of a formula that are no columns."""
    responses = " ".join(response_names(formula))
    names = [
        name.strip("`") for name in re.findall(r"`[^`]+`|\b[^\W\d][\w.]*(?![\w.(])", responses)
    ]
    return [name for name in names if name not in source.names]


def read_plan(
    formula: str | Sequence[str], source: Source, options: Options, caller: Caller
) -> tuple[Source, Blueprint]:
    """With zeros in place of an absent response. An error speaks of the user's own columns."""
    zeros = dict.fromkeys(_absent(formula, source), pd.Series(0.0, source.index))
    wider = source.with_columns(zeros)
    try:
        return wider, read_formula(formula, wider, options, caller)
    except UnknownColumn as error:
        raise unknown_column(error.column, source.names) from None
