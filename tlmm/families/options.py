"""The families that users choose from."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tlmm.errors import ModelError, check_positive, listing
from tlmm.families.family import Family, Shape
from tlmm.families.numerical import NumericalLaw
from tlmm.families.student import KAPPA, STUDENT
from tlmm.families.tails import NORMAL, Tails
from tlmm.linalg.arrays import Array


@dataclass(frozen=True)
class Normal:
    """The ordinary linear mixed model, with normal random effects and errors."""


@dataclass(frozen=True)
class StudentT:
    """The multivariate t: each subject has one weight, shared by its random effects and its errors.

    Parameters
    ----------
    nu : float, dict or None
        The degrees of freedom. None estimates them. A dict gives a number or None for each level of `by`.
    by : str, optional
        A column, constant within subjects, whose levels each get their own nu.

    Examples
    --------
    >>> family = tlmm.StudentT(nu={"Male": None, "Female": float("inf")}, by="Sex")
    """

    nu: float | Mapping[Any, float | None] | None = None
    by: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.nu, Mapping):
            if self.by is None:
                raise ModelError(
                    "nu is given by level, so name the column: StudentT(nu={...}, by='column')."
                )
            object.__setattr__(self, "nu", dict(self.nu))
        for value in self.nu.values() if isinstance(self.nu, Mapping) else [self.nu]:
            if value is not None:
                check_positive("nu", value)


@dataclass(frozen=True)
class IndependentT:
    """Independent t errors: each row has its own weight, and so may each random effect.

    It suits single outlying rows, and designs with no independent subjects: crossed factors and smooths.

    Parameters
    ----------
    nu : float or None
        The errors' degrees of freedom. None estimates them.
    nu_random : float or None
        The random effects' degrees of freedom. The default, infinity, makes them normal.
    """

    nu: float | None = None
    nu_random: float | None = math.inf

    def __post_init__(self) -> None:
        for name, value in (("nu", self.nu), ("nu_random", self.nu_random)):
            if value is not None:
                check_positive(name, value)


AnyFamily = Normal | StudentT | IndependentT | Family


def _student(nus: Sequence[float | None], **layout: Any) -> Tails:
    values = np.array([KAPPA.start if nu is None else 1 / nu for nu in nus])
    return Tails(STUDENT, KAPPA, values, np.array([nu is None for nu in nus]), **layout)


def check_family(family: Any) -> None:
    if isinstance(family, type):
        raise ModelError(
            f"family must be an instance: write {family.__name__}() with its parentheses."
        )
    if not isinstance(family, Normal | StudentT | IndependentT | Family):
        raise ModelError(
            f"family={family!r} is not valid. Use tlmm.StudentT(), tlmm.Normal(), tlmm.IndependentT(), or "
            "an object with name, shape and log_density."
        )


def tails_of(family: AnyFamily, levels: Sequence[Hashable], group: Array | None) -> Tails:
    """`levels` and `group` describe the column that a StudentT's `by` names."""
    if isinstance(family, Normal):
        return NORMAL
    if isinstance(family, IndependentT):
        return _student([family.nu, family.nu_random], by_row=True)
    if not isinstance(family, StudentT):
        shape = family.shape or Shape("shape", 0.0, 0.0, 0.0)
        return Tails(
            NumericalLaw(family),
            shape,
            np.array([shape.start], float),
            np.array([bool(family.shape)]),
        )
    if not isinstance(family.nu, Mapping):
        return _student([family.nu] * max(len(levels), 1), group=group)
    if set(family.nu) != set(levels):
        raise ModelError(
            f"nu is given for {listing(family.nu)}, but the levels of {family.by!r} are {listing(levels)}. "
            "Give each level a number, or None to estimate it."
        )
    return _student([family.nu[level] for level in levels], group=group)
