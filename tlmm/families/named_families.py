"""The families that users choose from."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from tlmm.errors import ModelError, check_choice, check_positive, listing
from tlmm.families.family import Family, RowFamily, Shape, working_starts
from tlmm.families.numerical import NumericalLaw
from tlmm.families.row_tails import RowTails, SkewRowTails
from tlmm.families.rows.numerical_rows import row_law
from tlmm.families.rows.skew_rows import SKEW_ROWS
from tlmm.families.rows.student_rows import STUDENT_ROWS
from tlmm.families.skew_t import SKEW_T
from tlmm.families.student import NU, NU_WITH_MEAN, STUDENT
from tlmm.families.subject_tails import SkewSubjectTails, SubjectTails
from tlmm.families.tails import Tails
from tlmm.linalg.arrays import Array


@dataclass(frozen=True)
class Normal:
    """The ordinary linear mixed model, with normal random effects and errors.

    Examples
    --------
    >>> data = tlmm.datasets.load("sleepstudy")
    >>> round(tlmm.fit("Reaction ~ Days + (1 | Subject)", data, tlmm.Normal()).llf, 2)
    -897.06
    """


@dataclass(frozen=True)
class StudentT:
    """The multivariate t: each subject has one weight, shared by its random effects and its errors.

    Parameters
    ----------
    nu : float, dict or None
        The degrees of freedom. None estimates them. A dict gives a number or None for each level
        of `by`.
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


def check_has_mean(name: str, nu: float | None) -> None:
    if nu is None:
        return
    check_positive(name, nu)
    if nu <= 1:
        raise ModelError(
            f"{name} must be above 1, but it is {nu:g}. A skewed family is centred on its mean, "
            "and such heavy tails have none. Use a larger value, or a symmetric family."
        )


@dataclass(frozen=True)
class SkewT:
    """`StudentT` with skewed random effects for the subject. They still have a mean of zero.

    This is the model of Lachos, Ghosh and Arellano-Valle (2010). `family_params` has the skewness
    of each effect, such as ``skew[Intercept]``, in that effect's units: it is positive where the
    long tail is on the right.

    Parameters
    ----------
    nu : float or None
        The degrees of freedom, above 1. None estimates them, and infinity gives the skew-normal.

    Examples
    --------
    >>> family = tlmm.SkewT(nu=float("inf"))
    """

    nu: float | None = None

    def __post_init__(self) -> None:
        check_has_mean("nu", self.nu)


@dataclass(frozen=True)
class IndependentT:
    """Independent t errors: each row has its own weight, and so may each random effect.

    It suits single outlying rows, and designs with no independent subjects: crossed factors and
    smooths.

    Parameters
    ----------
    nu : float, pair or None
        The errors' degrees of freedom. None estimates them. With `skew`, give a pair: those of
        the left tail and of the right, each above 1, or None to estimate it.
    nu_random : float or None
        The random effects' degrees of freedom. The default, infinity, makes them normal.
    skew : bool
        Give each tail of the errors its own degrees of freedom, `nu_left` and `nu_right`, as in
        Jones and Faddy's (2003) skew t. The errors still have a mean of zero.

    Examples
    --------
    >>> family = tlmm.IndependentT(nu=4, nu_random=None)
    >>> skewed = tlmm.IndependentT(skew=True)
    """

    nu: float | tuple[float | None, float | None] | None = None
    nu_random: float | None = math.inf
    _: KW_ONLY
    skew: bool = False

    def __post_init__(self) -> None:
        check_choice("skew", self.skew, (False, True))
        if self.nu_random is not None:
            check_positive("nu_random", self.nu_random)
        if self.nu is None:
            return
        nu: Any = self.nu
        is_pair = np.shape(nu) == (2,)
        if is_pair and not self.skew:
            raise ModelError(f"nu={nu!r} gives each tail its own nu. Add skew=True.")
        if not self.skew:
            check_positive("nu", nu)
            return
        if not is_pair:
            raise ModelError(
                f"With skew=True each tail has its own nu, so nu={nu!r} is not enough. Give "
                "nu=(left, right), or leave it out to estimate both."
            )
        object.__setattr__(self, "nu", tuple(nu))
        for name, value in zip(SKEW_ROWS.nu_names, nu, strict=True):
            check_has_mean(name, value)

    def __repr__(self) -> str:
        skew = ", skew=True" if self.skew else ""
        return f"IndependentT(nu={self.nu!r}, nu_random={self.nu_random!r}{skew})"


AnyFamily = Normal | StudentT | SkewT | IndependentT | Family | RowFamily


_NORMAL_EFFECTS = replace(NU, name="nu_random", fixed=math.inf)


def check_family(family: Any) -> None:
    if isinstance(family, type):
        raise ModelError(
            f"family must be an instance: write {family.__name__}() with its parentheses."
        )
    if not isinstance(family, AnyFamily):
        raise ModelError(
            f"family={family!r} is not valid. Use tlmm.StudentT(), IndependentT(), Normal(), "
            "SkewT(), Slash(), ContaminatedNormal(), or an object with name, shape and log_density "
            "or row_log_density."
        )


def _layout(parameters: Sequence[Shape], labels: Sequence[str] = ()) -> dict[str, Any]:
    """The fields of `Tails` that follow from its parameters."""
    return {
        "parameters": tuple(parameters),
        "labels": tuple(labels or (parameter.name for parameter in parameters)),
        "values": working_starts(parameters),
        "free": np.array([parameter.fixed is None for parameter in parameters]),
    }


def _student_by_level(family: StudentT, levels: Sequence[Hashable], group: Array) -> Tails:
    nus = family.nu if isinstance(family.nu, Mapping) else dict.fromkeys(levels, family.nu)
    if set(nus) != set(levels):
        raise ModelError(
            f"nu is given for {listing(nus)}, but the levels of {family.by!r} are "
            f"{listing(levels)}. Give each level a number, or None to estimate it."
        )
    parameters = [replace(NU, fixed=nus[level]) for level in levels]
    labels = [f"nu[{level}]" for level in levels]
    return SubjectTails(STUDENT, **_layout(parameters, labels), group=group)


def _independent_t(family: IndependentT) -> Tails:
    of_effects = replace(_NORMAL_EFFECTS, fixed=family.nu_random)
    nu: Any = family.nu
    if not family.skew:
        return RowTails(STUDENT_ROWS, **_layout([replace(NU, fixed=nu), of_effects]))
    pairs = zip(SKEW_ROWS.parameters, nu or (None, None), strict=True)
    of_errors = [replace(parameter, fixed=value) for parameter, value in pairs]
    return SkewRowTails(SKEW_ROWS, **_layout([*of_errors, of_effects]))


def tails_of(
    family: AnyFamily, levels: Sequence[Hashable] = (), group: Array | None = None
) -> Tails:
    """`levels` and `group` describe the column that a StudentT's `by` names."""
    if isinstance(family, Normal):
        return NORMAL
    if isinstance(family, IndependentT):
        return _independent_t(family)
    if isinstance(family, SkewT):
        return SkewSubjectTails(SKEW_T, **_layout([replace(NU_WITH_MEAN, fixed=family.nu)]))
    if isinstance(family, RowFamily):
        of_rows = row_law(family)
        return RowTails(of_rows, **_layout([*of_rows.parameters, _NORMAL_EFFECTS]))
    if not isinstance(family, StudentT):
        law = NumericalLaw(family)
        return SubjectTails(law, **_layout(law.parameters))
    if group is not None:
        return _student_by_level(family, levels, group)
    assert not isinstance(family.nu, Mapping)
    return SubjectTails(STUDENT, **_layout([replace(NU, fixed=family.nu)]))


NORMAL = SubjectTails(STUDENT, **_layout([replace(NU, fixed=math.inf)]))
NORMAL_ROWS = tails_of(IndependentT(nu=math.inf))  # the same law, for a density on every row


def column_of_nu(family: AnyFamily | None) -> Hashable | None:
    """That whose levels each get their own nu, if there is one."""
    return family.by if isinstance(family, StudentT) else None


def when_censored(family: AnyFamily, tails: Tails) -> Tails:
    """A censored normal model is integrated row by row, as a t on every row is."""
    return NORMAL_ROWS if isinstance(family, Normal) else tails
