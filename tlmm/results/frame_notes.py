"""What a frame of results says about itself, in ``attrs["tlmm"]``. Tables print the notes."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from tlmm.report.label_record import Note, read_term
from tlmm.results.fit import Fit
from tlmm.results.presentation import label_parts


def _inference(fit: Fit) -> list[str]:
    notes = []
    if fit.estimate.is_sandwich or fit.estimate.is_robust:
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
    labels = label_parts.of_terms(fit.design)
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
