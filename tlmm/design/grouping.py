"""How the grouping factors relate: nested or crossed, which is the subject, and the order of the rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tlmm.data.factors import Factor
from tlmm.errors import DataError, ModelError
from tlmm.linalg.arrays import Array


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """`subject` is None where each row is a subject, and where there are no independent subjects."""

    nested: bool
    subject: Factor | None
    blocks: Factor | None  # within which errors are correlated
    chain: list[Factor]  # what the rows are sorted by, outermost first
    crossed: bool = False

    def order(self, times: Array | None) -> Array | None:
        """The rows in the order that the likelihood needs, or None if they are in it already."""
        keys = [factor.codes for factor in self.chain] + ([] if times is None else [times])
        if len(keys) > 1:
            return np.lexsort(keys[::-1])
        return (
            None
            if not keys or (keys[0][1:] >= keys[0][:-1]).all()
            else np.argsort(keys[0], kind="stable")
        )


def check_factor(factor: Factor) -> None:
    if len(factor) < 2:
        raise DataError(
            f"The random term on {factor.name!r} has only one level, {factor.label(0)!r}, so its variance cannot be "
            "estimated. Remove the term, or use data with more subjects."
        )
    if len(factor) == len(factor.codes):
        raise DataError(
            f"Every level of {factor.name!r} has one row, so its random effects cannot be told from the errors. "
            "Remove the term, or group by a column that repeats."
        )


def _chain(factors: Sequence[Factor]) -> list[Factor] | None:
    chain = sorted(factors, key=len)
    return chain if all(inner.is_within(outer) for outer, inner in pairwise(chain)) else None


def arrange(
    factors: Sequence[Factor], groups: Factor | None, has_smooths: bool, correlated: bool
) -> Hierarchy:
    chain = _chain([*factors, groups] if groups is not None else factors)
    blocks = None
    if correlated:
        blocks = groups if groups is not None else chain[-1] if chain else None
        if blocks is None:
            reason = (
                "The grouping factors are crossed" if factors else "No random term names a subject"
            )
            raise ModelError(f"{reason}, so say with groups= which rows have correlated errors.")
    nested = chain is not None and not has_smooths
    if (
        groups is not None
        and not correlated
        and not (chain and nested and len(groups) == len(chain[0]))
    ):
        raise ModelError(
            f"groups={groups.name!r} has no effect here, as the formula sets the grouping and there is no "
            "correlation. Leave it out."
        )
    if chain is not None and nested:
        # Blocks that hold several levels of a term keep their rows in time order, which nesting cannot.
        if blocks is None or len(blocks) == len(chain[-1]):
            return Hierarchy(True, chain[0] if chain else None, blocks, chain)
        raise ModelError(
            f"The errors are correlated within {blocks.name!r}, which holds several levels of {chain[-1].name!r}. "
            "Correlation runs within the innermost grouping factor: leave out groups=, or name that factor."
        )
    return Hierarchy(
        False,
        None,
        blocks,
        [blocks] if blocks is not None else sorted(factors, key=len)[-1:],
        _chain(factors) is None,
    )
