"""A model's arrays: everything that the likelihood needs, and nothing about labels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tlmm.covariance.error_model import ErrorModel, Occasions
from tlmm.covariance.field_whitening import FieldWhitening, Lines, is_filtered
from tlmm.covariance.variance_function import FittedCovariates
from tlmm.covariance.whitening import BandedWhitening, DiagonalWhitening, Whitening
from tlmm.covariance.windows import Windows
from tlmm.families.subject_tails import SkewSubjectTails
from tlmm.families.tails import Tails
from tlmm.likelihood.point import Layout, Point
from tlmm.likelihood.standardise import Units, independent_columns, standardise, triangle
from tlmm.likelihood.support import Support, support_of
from tlmm.linalg.arrays import Array, ranges, run_codes, run_lengths, run_starts
from tlmm.linalg.blocked import Slots
from tlmm.linalg.nested import form_a_chain
from tlmm.linalg.terms import Grouping, Term

_OF_THE_DESIGN = {
    "starts",
    "sizes",
    "owners",
    "slots",
    "windows",
    "lines",
    "scale_design",
    "log_jacobian",
}


@dataclass(frozen=True, eq=False)
class Problem:
    """Standardised data, one entry for each observed value, sorted by subject.

    Attributes
    ----------
    y, X : array
        The values, and the fixed design: (fixed effects, values).
    terms : tuple of Term
        The random terms.
    nested : bool
        Whether every term is nested in the subjects. The terms then run from the most levels to
        the fewest, and may cross each other. If not, there are no independent subjects and all
        values form one.
    subjects : Grouping
        Each value's subject.
    occasions, errors
        Where each value sits, and the model of its error.
    tails : Tails
        The family.
    units : Units
        The way back to the user's units.
    multiplier : array
        What each value was multiplied by: the root of its weight over its response's unit.
    fitted_covariates : FittedCovariates or None
        How the variance function's covariates follow the fitted values, if they do.
    censored : array or None
        1 where y is a limit that the value lies below, -1 where it lies above, and else 0. None
        if no value is censored.
    """

    y: Array
    X: Array
    terms: tuple[Term, ...]
    nested: bool
    subjects: Grouping
    occasions: Occasions
    errors: ErrorModel
    tails: Tails
    units: Units
    multiplier: Array
    fitted_covariates: FittedCovariates | None = None
    censored: Array | None = None

    @property
    def n_values(self) -> int:
        return len(self.y)

    @property
    def n_subjects(self) -> int:
        return self.subjects.count

    @property
    def n_effects(self) -> int:
        """The random effects of all the terms and levels."""
        return sum(term.width * term.n_levels for term in self.terms)

    @cached_property
    def starts(self) -> Array:
        return run_starts(self.subjects.codes)

    @cached_property
    def sizes(self) -> Array:
        return run_lengths(self.starts, self.n_values)

    @cached_property
    def owners(self) -> list[Grouping]:
        """For each term, the subject of each of its levels."""
        owners = []
        for term in self.terms:
            codes = np.zeros(term.n_levels, int)
            if self.nested and term.grouping:
                codes[term.grouping.codes] = self.subjects.codes
            owners.append(Grouping(codes, self.n_subjects))
        return owners

    @cached_property
    def slots(self) -> Slots | None:
        """Each subject's effects, if terms cross within subjects."""
        if not self.nested or form_a_chain(self.terms):
            return None
        return Slots(self.terms, self.owners)

    @cached_property
    def layout(self) -> Layout:
        blocks = [term.blocks for term in self.terms]
        n_shapes = int(self.tails.free.sum())
        return Layout(len(self.X), blocks, self.errors.size, n_shapes, self.n_skews)

    @property
    def n_skews(self) -> int:
        """How many effects are skewed: under `SkewT`, those of the last term, the subject's."""
        return self.terms[-1].width if isinstance(self.tails, SkewSubjectTails) else 0

    @cached_property
    def windows(self) -> Windows:
        return Windows(self.errors, self.occasions)

    @cached_property
    def lines(self) -> Lines | None:
        """What takes the place of `windows` in a large field."""
        return Lines(self.occasions) if is_filtered(self.errors, self.occasions) else None

    @property
    def depth(self) -> int:
        """The most values that the errors' correlation ties together."""
        if self.errors.is_diagonal:
            return 1
        return self.windows.depth if self.lines is None else self.n_values

    @cached_property
    def log_jacobian(self) -> float:
        """What turns a log-density of the standardised values into one of the user's."""
        return float(np.log(self.multiplier).sum())

    @property
    def variance_design(self) -> Array:
        """The columns of `variance=` and `variance_by=`, with no intercept: (columns, values)."""
        levels = self.occasions.cell // self.errors.n_responses
        return self.errors.variance.log_slopes(levels, self.occasions.covariates)

    @cached_property
    def scale_design(self) -> Array:
        """Where the errors are diagonal, their log scales are the error parameters times this."""
        slopes = self.variance_design
        return np.vstack([np.ones(slopes.shape[1]), slopes])

    def whitening(self, theta: Array) -> Whitening:
        if self.errors.is_diagonal:
            return DiagonalWhitening(self.errors, self.scale_design, theta)
        if self.lines is not None:
            return FieldWhitening(self.errors, self.lines, theta)
        return BandedWhitening(self.errors, self.windows, theta)

    def residuals(self, beta: Array, effects: Sequence[Array]) -> Array:
        """What the fixed and the random effects leave."""
        residuals = self.y - beta @ self.X
        for term, of_term in zip(self.terms, effects, strict=True):
            residuals -= term.expand(of_term)
        return residuals

    def response(self, rows: Array | slice) -> Array:
        """Some values in the user's units, less any offset. `y` has lost its least-squares fit."""
        least_squares = -self.units.standardise_beta(np.zeros(len(self.X)))
        return (self.y[rows] + least_squares @ self.X[:, rows]) / self.multiplier[rows]

    def with_response(self, y: Array) -> "Problem":
        """For other values in the user's units, less any offset. All is standardised afresh."""
        old, count = self.units, self.errors.n_responses
        terms = [term.map(np.ascontiguousarray).map(np.copy) for term in self.terms]
        y, X, standardised, multiplier, new = standardise(
            y * self.multiplier,
            self.X.copy(),
            None,
            terms,
            None,
            self.occasions.cell % count,
            count,
        )
        units = Units(
            origin=old.fixed @ new.origin,
            fixed=old.fixed @ new.fixed,
            random=tuple(one @ other for one, other in zip(old.random, new.random, strict=True)),
            responses=old.responses * new.responses,
        )
        multiplier = multiplier * self.multiplier
        changed = replace(self, y=y, X=X, terms=standardised, units=units, multiplier=multiplier)
        vars(changed).update({name: getattr(self, name) for name in ("starts", "sizes", "owners")})
        return changed

    @property
    def can_be_fitted(self) -> bool:
        """Whether some of another problem's values still determine all its effects."""
        designs = [self.X, *(term.Z.reshape(term.width, -1) for term in self.terms)]
        count = self.errors.n_responses
        return (
            len(np.unique(self.occasions.cell % count)) == count
            and self.n_values > len(self.X) + 1
            and all(independent_columns(triangle(columns)).all() for columns in designs)
        )

    def are_near(self, one: Point, other: Point) -> bool:
        """Whether each parameter differs by less than a tenth of its own natural unit."""
        root = self.errors.smallest_root(other.errors)
        changes = [(one.beta - other.beta) / root, one.errors - other.errors]
        changes.append((one.shape - other.shape) / (np.abs(other.shape) + 0.1))
        changes.append((one.skew - other.skew) / (np.linalg.norm(other.skew) + 0.3 * root))
        for first, second in zip(one.scales, other.scales, strict=True):
            unit = np.hypot(second.roots, 0.3 * root)
            difference = second.basis.T @ (first.matrix - second.matrix) @ second.basis
            changes.append((difference / unit / unit[:, None]).ravel() / 2)
        return bool(np.abs(np.concatenate(changes)).max() < 0.1)

    def errors_are_singular(self, theta: Array, ratio: float = 1e7) -> bool:
        """Whether correlation is so strong that some error all but follows from those before it."""
        if self.depth == 1:
            return False
        scale = self.errors.matrices(theta, self.occasions.in_sets(1))[:, 0, 0]
        return bool((self.whitening(theta).diagonal ** 2 * scale).max() > ratio)

    def but(self, **changes: Any) -> "Problem":
        """A copy with some fields changed. What was worked out from the others is kept."""
        changed = replace(self, **changes)
        if changes.keys() <= {"y", "X", "tails", "censored"}:
            kept = vars(self).keys() & _OF_THE_DESIGN
            vars(changed).update({name: vars(self)[name] for name in kept})
        return changed

    @property
    def support(self) -> Support:
        return support_of(self.tails, self.censored is not None)

    def with_covariates(self, covariates: Array) -> "Problem":
        """A copy with other covariates in the variance function."""
        return self.but(occasions=replace(self.occasions, covariates=covariates))

    def censored_at(self, index: Array) -> Array | None:
        """`censored` for some of the values."""
        if self.censored is None or not self.censored[index].any():
            return None
        return self.censored[index]

    def take(self, subjects: Array) -> "Problem":
        """The problem for these subjects, in the same units. One listed twice counts as two."""
        index = ranges(self.starts[subjects], self.sizes[subjects])
        owner = np.repeat(np.arange(len(subjects)), self.sizes[subjects])

        def renumber(codes: Array) -> Array:
            keys = owner * (codes.max() + 1) + codes
            if self.slots is None:  # the keys ascend
                return run_codes(keys)
            return np.unique(keys, return_inverse=True)[1]

        terms = []
        for term in self.terms:
            assert term.grouping is not None
            codes = renumber(term.grouping.codes[index])
            terms.append(Term(term.Z[:, index], Grouping(codes, codes.max() + 1), term.blocks))
        occasions = self.occasions.take(index)
        return replace(
            self,
            y=self.y[index],
            X=self.X[:, index],
            terms=tuple(terms),
            subjects=Grouping(owner, len(subjects)),
            occasions=replace(
                occasions, row=renumber(occasions.row), block=renumber(occasions.block)
            ),
            tails=self.tails.take(subjects),
            multiplier=self.multiplier[index],
            fitted_covariates=self.fitted_covariates and self.fitted_covariates.take(index),
            censored=self.censored_at(index),
        )


def _compact(codes: Array, count: int) -> tuple[Grouping, Array]:
    """The grouping by the levels that occur, in their old order, and those levels' old codes."""
    occurs = np.bincount(codes, minlength=count) > 0
    new_codes = np.cumsum(occurs) - 1
    return Grouping(new_codes[codes], int(occurs.sum())), np.flatnonzero(occurs)


def _term_at(term: Term, kept: Array) -> Term:
    Z = term.Z[..., kept]
    if term.grouping is None:
        reaches_a_value = Z.any(axis=(0, 2))
        return term.with_values(Z[:, reaches_a_value])
    grouping, _ = _compact(term.grouping.codes[kept], term.n_levels)
    return Term(Z, grouping, term.blocks)


def without(problem: Problem, left_out: Array) -> Problem:
    """The problem less the values where `left_out` is true, in the same units.

    Levels and subjects that lose all their values go too. The other values keep their times, and a
    smooth keeps its basis, so every parameter means what it did.
    """
    kept = np.flatnonzero(~left_out)
    subjects, kept_subjects = _compact(problem.subjects.codes[kept], problem.n_subjects)
    occasions = problem.occasions.take(kept)
    return replace(
        problem,
        y=problem.y[kept],
        X=problem.X[:, kept],
        terms=tuple(_term_at(term, kept) for term in problem.terms),
        subjects=subjects,
        occasions=replace(
            occasions, row=run_codes(occasions.row), block=run_codes(occasions.block)
        ),
        tails=problem.tails.take(kept_subjects),
        multiplier=problem.multiplier[kept],
        fitted_covariates=problem.fitted_covariates and problem.fitted_covariates.take(kept),
        censored=problem.censored_at(kept),
    )
