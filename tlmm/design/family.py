"""Fits a family to a design: whether it applies, and which subjects share its parameters."""

import numpy as np
import pandas as pd

from tlmm.data.factors import Factor
from tlmm.design.grouping import Hierarchy
from tlmm.design.layout import Layout
from tlmm.errors import DataError, ModelError, listing
from tlmm.families.options import AnyFamily, IndependentT, Normal, StudentT, tails_of
from tlmm.families.tails import Tails
from tlmm.formula.blueprint import Blueprint
from tlmm.linalg.arrays import is_constant_within
from tlmm.linalg.terms import Grouping


def lack_of_subjects(hierarchy: Hierarchy, blueprint: Blueprint) -> str | None:
    """Why there are no independent subjects, or None if there are."""
    if hierarchy.subject is not None and len(hierarchy.subject) < 2:
        return "one subject" if hierarchy.subject.columns else "one spatial field"
    if hierarchy.nested:
        return None
    return "smooth terms" if blueprint.smooths else "crossed factors"


def choose_family(given: AnyFamily | None, hierarchy: Hierarchy, blueprint: Blueprint) -> AnyFamily:
    """By default each subject gets a weight, or each row if there are no independent subjects."""
    if given is not None:
        return given
    return IndependentT() if lack_of_subjects(hierarchy, blueprint) else StudentT()


def check_family_applies(family: AnyFamily, hierarchy: Hierarchy, blueprint: Blueprint) -> None:
    if not hierarchy.nested and len(blueprint.names) > 1:
        raise ModelError(
            "Several responses need nested grouping factors. Fit the responses one at a time."
        )
    if isinstance(family, IndependentT):
        if family.nu_random != np.inf and not (blueprint.random or blueprint.smooths):
            raise ModelError(
                "nu_random needs a random term or a smooth in the formula. Leave it out."
            )
        return
    reason = lack_of_subjects(hierarchy, blueprint)
    if reason and not isinstance(family, Normal):
        raise ModelError(
            f"With {reason} there are no independent subjects, and one weight for all the data "
            "would not be robust. Use family=tlmm.IndependentT(), which weights each row, or "
            "tlmm.Normal()."
        )


def check_constant_within(levels: Factor | None, subject: Factor | None, what: str) -> None:
    """Refuse a column for `by=` that changes within a subject, which has only one `what`."""
    if levels is None or subject is None or is_constant_within(levels.codes, subject.codes):
        return
    changing = pd.Series(levels.codes).groupby(subject.codes).nunique().to_numpy() > 1
    raise DataError(
        f"{levels.name!r} changes within {subject.name} {listing(subject.labels[changing])}, but a "
        f"subject has one {what}. Correct the data, or choose a column for by= that is constant "
        "within subjects."
    )


def tails_for(
    family: AnyFamily, levels: Factor | None, subjects: Grouping, layout: Layout
) -> Tails:
    """`levels` is the column whose levels each get their own nu."""
    if levels is None:
        return tails_of(family)
    group = np.empty(subjects.count, int)
    group[subjects.codes] = layout.by_value(levels.codes)
    return tails_of(family, levels.labels.tolist(), group)
