"""Fits a family to a design: whether it applies, and which subjects share its parameters."""

import numpy as np
import pandas as pd

from tlmm.data.factors import Factor
from tlmm.design.grouping import Hierarchy
from tlmm.design.options import Options
from tlmm.design.value_order import ValueOrder
from tlmm.errors import DataError, ModelError, listing
from tlmm.families.named_families import AnyFamily, tails_of
from tlmm.families.tails import Tails
from tlmm.formula.blueprint import Blueprint
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.support import MOST_INTEGRATED_EFFECTS, Feature, Support
from tlmm.linalg.arrays import is_constant_within
from tlmm.linalg.terms import Grouping

# For a t on subjects to be the default. benchmarks/default_family.py has the study.
FEWEST_SUBJECTS = 10
SUBJECTS_PER_EFFECT = 2
LARGE_SUBJECT = 20  # rows, on average


def lack_of_subjects(hierarchy: Hierarchy, blueprint: Blueprint) -> str | None:
    """Why there are no independent subjects, or None if there are."""
    if hierarchy.subject is not None and len(hierarchy.subject) < 2:
        return "one subject" if hierarchy.subject.columns else "one spatial field"
    if hierarchy.nested:
        return None
    if hierarchy.blocks is not None and not hierarchy.crossed and not blueprint.smooths:
        return "errors that are correlated across the levels of a random term"
    return "smooth terms" if blueprint.smooths else "crossed factors"


def unsuited_subjects(n_subjects: int, n_values: int, n_fixed: int) -> str | None:
    """What makes the subjects too few or too large to be given one weight each, if anything."""
    if n_subjects == n_values:  # a weight for each subject is one for each row
        return None
    if n_subjects < SUBJECTS_PER_EFFECT * n_fixed:
        return f"only {n_subjects:,} subjects for {n_fixed} fixed effects"
    if n_subjects < FEWEST_SUBJECTS:
        return f"only {n_subjects} subjects"
    if n_values >= LARGE_SUBJECT * n_subjects:
        return f"{n_values / n_subjects:,.0f} rows for each subject"
    return None


def check_supported(support: Support, problem: Problem, options: Options, lack: str | None) -> None:
    """`lack` is from `lack_of_subjects`."""
    if not problem.nested and problem.errors.n_responses > 1:
        raise ModelError(
            "Several responses need nested grouping factors. Fit the responses one at a time."
        )
    if problem.tails.has_t_effects and not problem.terms:
        raise ModelError("nu_random needs a random term or a smooth in the formula. Leave it out.")
    if options.correlation is not None:
        support.require(Feature.CORRELATION)
    if problem.errors.n_responses > 1:
        support.require(Feature.SEVERAL_RESPONSES)
    if lack:
        support.require(Feature.NO_SUBJECTS, reason=lack)
    for term in problem.terms:
        is_only_term = len(problem.terms) == 1 and term.n_levels == problem.n_subjects
        if not is_only_term or term.width > MOST_INTEGRATED_EFFECTS:
            support.require(Feature.MANY_EFFECTS)
    if problem.tails.has_skewed_effects:
        if not problem.terms or problem.terms[-1].n_levels != problem.n_subjects:
            raise ModelError(
                "SkewT skews the random effects of the subject, and the formula has none. Add a "
                "term such as (1 | subject), or use family=tlmm.IndependentT(skew=True) for "
                "skewed errors."
            )
        if len(problem.terms[-1].blocks) > 1:
            support.require(Feature.UNCORRELATED_EFFECTS)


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
    family: AnyFamily, levels: Factor | None, subjects: Grouping, layout: ValueOrder
) -> Tails:
    """`levels` is the column whose levels each get their own nu."""
    if levels is None:
        return tails_of(family)
    group = np.empty(subjects.count, int)
    group[subjects.codes] = layout.by_value(levels.codes)
    return tails_of(family, levels.labels.tolist(), group)
