"""Puts the user's labels on arrays, and says in a frame's ``attrs["tlmm"]`` what it holds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tlmm.design.design import Design
from tlmm.design.random_terms import TermLabels
from tlmm.formula.blueprint import Curve, Stack
from tlmm.formula.matrices import Matrix
from tlmm.inference.fit import Fit
from tlmm.likelihood.user_scale import Component
from tlmm.linalg.arrays import Array
from tlmm.report.label_record import Label, Note, Part, of_variables, read_parameter, read_term


def by_response(fit: Fit, table: Array, index: pd.Index) -> pd.Series | pd.DataFrame:
    """A column for each response, or a Series if there is one."""
    names = fit.design.responses
    if len(names) == 1:
        return pd.Series(table[:, 0], index, name=names[0])
    return pd.DataFrame(table, index, names)


def by_row(fit: Fit, values: Array) -> pd.Series | pd.DataFrame:
    """One entry for each observed value, laid out as the caller's rows."""
    design = fit.design
    table = np.full((len(design.rows), len(design.responses)), np.nan)
    table[design.value_rows, design.response] = values
    return by_response(fit, table, design.rows.index)


def by_level(fit: Fit, tables: Sequence[Array]) -> dict[str, pd.DataFrame]:
    """For each random term, a row for each level and a column for each effect."""
    frames = {}
    for term, table in zip(fit.design.terms, tables, strict=True):
        levels = term.factor.labels if term.factor else None
        frames[term.name] = pd.DataFrame(table.T, levels, term.columns).iloc[term.order]
    return frames


def by_parameter(fit: Fit, rows: Array) -> pd.DataFrame:
    """Rows of parameters as users know them, with a column for each that is estimated."""
    return pd.DataFrame(fit.reported(rows), columns=fit.names).loc[:, fit.free]


def _of_builder(builder: object) -> list[Label]:
    if isinstance(builder, Matrix):
        return [Label(tuple(Part(*part) for part in parts)) for parts in builder.name_parts()]
    assert isinstance(builder, Curve)
    smooth = builder.smooth
    by = [] if smooth.by is None else [Part(smooth.by.name, "", str(builder.level))]
    return [Label((Part(smooth.name), *by))]


def _of_stack(stack: Stack) -> dict[str, Label]:
    several = len(stack.responses) > 1
    labels = [
        label._replace(response=stack.responses[k] if several else None)
        for k, builder in stack.pieces
        for label in _of_builder(builder)
    ]
    return {label.text: label for label in labels}


def of_terms(design: Design) -> dict[str, Label]:
    """The fixed effects, the fixed terms and the curves, by their names."""
    labels = _of_stack(design.blueprint.fixed)
    for term in design.terms:
        if term.factor is None:
            labels |= _of_stack(term.stack)
    return labels


def of_groups(design: Design) -> dict[str, Label]:
    factors = [*(term.factor for term in design.terms), design.hierarchy.subject]
    return {factor.name: of_variables(*factor.columns) for factor in factors if factor is not None}


def _of_component(
    design: Design, component: Component, name: str, effects: list[list[Label]]
) -> Label:
    kind, row, column, term = component
    entry = dict.fromkeys([column, row])
    if kind == "psi":
        factor = design.terms[term].factor
        if factor is None:
            return effects[term][0]
        return of_variables(*factor.columns)._replace(
            effects=tuple(effects[term][k] for k in entry)
        )
    if kind == "skew":
        return of_variables("skew")._replace(effects=(effects[term][row],))
    if kind == "sigma":
        responses = tuple(of_variables(design.responses[k]) for k in entry)
        return of_variables("error")._replace(effects=responses)
    if kind == "serial":
        return read_parameter(name)
    head, bracket, inside = name.removesuffix("]").partition("[")
    if kind == "coefficient":
        assert design.variance is not None
        known = {label.text: label for label in _of_builder(design.variance.matrix)}
        return of_variables(head)._replace(effects=(known.get(inside, of_variables(inside)),))
    return of_variables(head)._replace(levels=(inside,)) if bracket else of_variables(name)


def of_effects(term: TermLabels) -> list[Label]:
    known = _of_stack(term.stack)
    return [known.get(name, of_variables(name)) for name in term.stack.names]


def of_components(fit: Fit) -> dict[str, Label]:
    """The other parameters, by their names."""
    effects = list(map(of_effects, fit.design.terms))
    pairs = zip(fit.kinds, fit.labels[fit.n_fixed :], strict=True)
    return {name: _of_component(fit.design, kind, name, effects) for kind, name in pairs}


def _inference(fit: Fit) -> list[str]:
    notes = []
    if fit.estimate.method.is_sandwich or fit.estimate.method.is_robust:
        notes.append(f"{fit.standard_errors_note}.")
    if fit.df_method == "normal":
        notes.append("Tests are large-sample, with infinite degrees of freedom.")
    elif fit.df_method == "kenward-roger":
        notes.append("Standard errors and degrees of freedom are Kenward and Roger's.")
    else:
        notes.append("Degrees of freedom are Satterthwaite's.")
    return notes


def term_labels(fit: Fit) -> dict[str, list[Any]]:
    """The records of those fixed effects and terms whose names alone would be misread."""
    labels = of_terms(fit.design)
    return {name: label.as_lists() for name, label in labels.items() if label != read_term(name)}


def described(
    frame: pd.DataFrame,
    fit: Fit,
    kind: str,
    alpha: float | None,
    notes: Sequence[str] = (),
    meanings: Sequence[str] = (),
    is_wald: bool = True,
    **records: Any,
) -> pd.DataFrame:
    """The frame, with the method that made it, its intervals' `alpha`, and notes for a reader.

    `meanings` say what each response's estimates are, and `records` how to read the index.
    """
    inference = _inference(fit) if is_wald and kind != "prediction" else []
    if len(fit.design.responses) > 1 and kind.startswith(("marginal", "pairwise", "contrasts")):
        records["response"] = str(frame.index.names[0])
        records["meanings"] = dict(zip(fit.design.responses, map(Note, meanings), strict=False))
    if meanings:
        records["meaning"] = Note("; ".join(Note(meaning).marked for meaning in meanings))
        frame.columns.name = str(records["meaning"])
    frame.attrs["tlmm"] = {
        "kind": kind,
        "alpha": None if alpha is None else float(str(alpha)),  # as typed, and fit for JSON
        "notes": list(map(Note, [*notes, *inference])),
        **records,
    }
    return frame
