"""Finds the formulas whose factors R's model.matrix codes with too few columns."""

from collections.abc import Collection, Sequence
from itertools import combinations


def _subsets(names: frozenset[str]) -> list[frozenset[str]]:
    sizes = range(len(names) + 1)
    return [frozenset(chosen) for size in sizes for chosen in combinations(names, size)]


def margins_that_r_omits(terms: Sequence[Sequence[str]], factors: Collection[str]) -> list[str]:
    """The effects that the terms span here and not in R. The intercept is the empty term.

    R gives a factor contrasts when the rest of its term lies within any earlier term. So in
    a:x + a:b it takes a:x to supply a's main effect, which only a factor x would. Without an
    intercept, the first factor that it meets has a column for every level.
    """
    ours: set[frozenset[str]] = set()
    theirs: set[frozenset[str]] = set()
    earlier: list[frozenset[str]] = []
    has_constant = not all(terms)
    for term in terms:
        whole = frozenset(term)
        categorical = [name for name in term if name in factors]
        in_full = {
            name
            for name in categorical
            if len(whole) > 1 and not any(whole - {name} <= other for other in earlier)
        }
        if categorical and not has_constant:
            order = list(dict.fromkeys(name for each in terms for name in each))
            in_full.add(min(categorical, key=order.index))
            has_constant = True
        ours.update(whole - part for part in _subsets(frozenset(categorical)))
        theirs.update(whole - part for part in _subsets(frozenset(in_full)))
        earlier.append(whole)
    return sorted(":".join(sorted(effect)) or "1" for effect in ours - theirs)
