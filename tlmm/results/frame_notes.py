"""What a frame of results says about itself, in ``attrs["tlmm"]``. Tables print the notes."""

from collections.abc import Sequence

import pandas as pd

from tlmm.results.fit import Fit


def _inference(fit: Fit) -> list[str]:
    notes = []
    if fit.estimate.is_sandwich:
        notes.append(f"Standard errors are from {fit.estimate.cov_source}.")
    if fit.df_method == "normal":
        notes.append("Tests are large-sample, with infinite degrees of freedom.")
    elif fit.df_method == "kenward-roger":
        notes.append("Standard errors and degrees of freedom are Kenward and Roger's.")
    else:
        notes.append("Degrees of freedom are Satterthwaite's.")
    return notes


def described(
    frame: pd.DataFrame, fit: Fit, kind: str, alpha: float | None, notes: Sequence[str] = ()
) -> pd.DataFrame:
    """The frame, with the method that made it, its intervals' `alpha`, and notes for a reader."""
    frame.attrs["tlmm"] = {"kind": kind, "alpha": alpha, "notes": [*notes, *_inference(fit)]}
    return frame
