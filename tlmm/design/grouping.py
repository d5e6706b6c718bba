"""How the grouping factors relate: nested or crossed, the subject, and the order of the rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tlmm.data.factors import Factor
from tlmm.errors import DataError, ModelError
from tlmm.linalg.arrays import Array

# In one subject, besides those of the largest factor. Their effects share a dense matrix.
MOST_CROSSED_LEVELS = 100


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """How the grouping factors relate.

    Attributes
    ----------
    nested
        Whether the data fall into independent subjects: one factor holds all the others, and there
        are no smooths.
    subject
        The outermost factor. None where each row is a subject, or `nested` is false.
    blocks
        The factor within which errors are correlated, or None.
    chain
        What the rows are sorted by, outermost first.
    crossed
        Whether the random terms' factors fail to nest. If `nested`, they cross within subjects.
    """

    nested: bool
    subject: Factor | None
    blocks: Factor | None
    chain: list[Factor]
    crossed: bool = False

    def order(self, times: Array | None) -> Array | None:
        """The rows in the order that the likelihood needs, or None if they are in it already."""
        keys = [factor.codes for factor in self.chain]
        if times is not None:
            keys.append(times)
        if not keys:
            return None
        if len(keys) > 1:
            return np.lexsort(keys[::-1])
        is_sorted = (keys[0][1:] >= keys[0][:-1]).all()
        return None if is_sorted else np.argsort(keys[0], kind="stable")


def check_factor(factor: Factor) -> None:
    if len(factor) < 2:
        raise DataError(
            f"The random term on {factor.name!r} has only one level, {factor.label(0)!r}, so its "
            "variance cannot be estimated. Remove the term, or use data with more subjects."
        )
    if len(factor) == len(factor.codes):
        raise DataError(
            f"Every level of {factor.name!r} has one row, so its random effects cannot be told "
            "from the errors. Remove the term, or group by a column that repeats."
        )


def _chain(factors: Sequence[Factor]) -> list[Factor] | None:
    """The factors from the outermost inwards, or None if they do not nest."""
    chain = sorted(factors, key=len)
    return chain if all(inner.is_within(outer) for outer, inner in pairwise(chain)) else None


def _blocks(factors: Sequence[Factor], groups: Factor | None, chain: list[Factor] | None) -> Factor:
    """The factor within which errors are correlated: `groups`, or else the innermost."""
    if groups is not None:
        return groups
    if chain:
        return chain[-1]
    reason = "The grouping factors are crossed" if factors else "No random term names a subject"
    raise ModelError(f"{reason}, so say with groups= which rows have correlated errors.")


def _levels_in_a_subject(factor: Factor, subject: Factor) -> int:
    """The most levels of `factor` that one subject has."""
    owner = np.empty(len(factor), int)
    owner[factor.codes] = subject.codes
    return int(np.bincount(owner).max())


def _crossed_within(
    factors: Sequence[Factor], groups: Factor | None, correlated: bool
) -> Hierarchy | None:
    """The hierarchy of crossed factors that all lie within one of them, or within `groups`."""
    *others, largest = sorted(factors, key=len)
    subject = others[0]
    blocks = None
    if correlated:
        # Whitening mixes the rows of a block, so they must share their level of every factor.
        if groups is None or not all(groups.is_within(factor) for factor in factors):
            return None
        blocks = groups
    elif groups is not None:
        subject = groups
    if len(subject) < 2 or not all(factor.is_within(subject) for factor in factors):
        return None
    if sum(_levels_in_a_subject(factor, subject) for factor in others) > MOST_CROSSED_LEVELS:
        return None
    chain = [subject, largest if blocks is None else blocks]
    return Hierarchy(nested=True, subject=subject, blocks=blocks, chain=chain, crossed=True)


def arrange(
    factors: Sequence[Factor],
    groups: Factor | None,
    has_smooths: bool,
    correlated: bool,
    spans_terms: bool,
) -> Hierarchy:
    """With `spans_terms`, errors may be correlated across the levels of a random term."""
    crossed = _chain(factors) is None
    if crossed and not has_smooths:
        hierarchy = _crossed_within(factors, groups, correlated)
        if hierarchy is not None:
            return hierarchy
    chain = _chain([*factors, groups] if groups is not None else factors)
    blocks = _blocks(factors, groups, chain) if correlated else None
    nested = chain is not None and not has_smooths
    if spans_terms and chain and blocks is not None and len(blocks) < len(chain[-1]):
        nested = False
    groups_are_subjects = nested and chain and groups is not None and len(groups) == len(chain[0])
    if groups is not None and not correlated and not groups_are_subjects:
        raise ModelError(
            f"groups={groups.name!r} has no effect here, as the formula sets the grouping and "
            "there is no correlation. Leave it out."
        )
    if chain is not None and nested:
        # A block that holds several levels of a term needs its rows in time order, and nesting
        # needs them by level.
        if blocks is None or len(blocks) == len(chain[-1]):
            subject = chain[0] if chain else None
            return Hierarchy(nested=True, subject=subject, blocks=blocks, chain=chain)
        raise ModelError(
            f"The errors are correlated within {blocks.name!r}, which holds several levels of "
            f"{chain[-1].name!r}. Correlation runs within the innermost grouping factor: leave out "
            "groups=, or name that factor."
        )
    sorted_by = [blocks] if blocks is not None else sorted(factors, key=len)[-1:]
    return Hierarchy(nested=False, subject=None, blocks=blocks, chain=sorted_by, crossed=crossed)
