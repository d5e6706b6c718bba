"""Parameters in the user's units, and the way between them and a `Point`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tlmm.families.skew_t import share_in_variance
from tlmm.likelihood.point import Point, Scale
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array, lower_root, symmetric_root
from tlmm.numerics.differences import jacobian


@dataclass(frozen=True, eq=False)
class Values:
    """The parameters in the user's units.

    Attributes
    ----------
    beta : array
        The fixed effects.
    psi : tuple of array
        Each random term's scale matrix. That of skewed effects includes s s'.
    sigma : array
        The errors' scale matrix across responses, at the first level and with the covariates of a
        variance formula at zero.
    multipliers : array
        What multiplies it at each level. The first is 1.
    coefficients : array
        Of the variance formula.
    serial : array
        The correlation structure's parameters, as it reports them.
    shape : array
        The family's parameters, with nu as 1/nu.
    skew : array
        The skewness s of the last term's effects, if they have any.
    """

    beta: Array
    psi: tuple[Array, ...]
    sigma: Array
    multipliers: Array
    coefficients: Array
    serial: Array
    shape: Array
    skew: Array


def user_factors(problem: Problem, point: Point) -> list[Array]:
    """For each term an F with F F' = Psi, in the user's units."""
    return [
        transform @ scale.factor
        for transform, scale in zip(problem.units.random, point.scales, strict=True)
    ]


def triangular_factors(problem: Problem, point: Point) -> list[Array]:
    """For each term the F with F F' = Psi that is lower triangular in the user's units.

    Independent t effects depend on which factor is taken, and this one is unique.
    """
    pairs = zip(problem.units.random, user_factors(problem, point), strict=True)
    return [np.linalg.solve(transform, lower_root(factor)) for transform, factor in pairs]


def to_values(problem: Problem, point: Point) -> Values:
    errors, spread = problem.errors, problem.units.responses
    coefficients = errors.variance.coefficients(point.errors[errors.level_part])
    to_intercept = np.exp(-errors.variance.log_at_centre(coefficients))
    return Values(
        beta=problem.units.beta(point.beta),
        psi=tuple(factor @ factor.T for factor in user_factors(problem, point.unskewed())),
        sigma=errors.sigma(point.errors) * spread * spread[:, None] * to_intercept,
        coefficients=coefficients,
        multipliers=errors.multipliers(point.errors),
        serial=np.array(list(errors.serial_values(point.errors).values()), float),
        shape=point.shape,
        skew=problem.units.random[-1] @ point.skew if len(point.skew) else point.skew,
    )


def to_point(problem: Problem, values: Values) -> Point:
    errors, units = problem.errors, problem.units
    scales = [
        Scale.of(np.linalg.solve(transform, symmetric_root(psi)), term.blocks)
        for psi, transform, term in zip(values.psi, units.random, problem.terms, strict=True)
    ]
    skew = values.skew
    if len(skew):
        skew = np.linalg.solve(units.random[-1], skew)
        normal_part = symmetric_root(scales[-1].matrix - np.outer(skew, skew))
        scales[-1] = Scale.of(normal_part, problem.terms[-1].blocks)
    serial = (
        errors.correlation.unconstrain(values.serial, errors.axis)
        if errors.correlation
        else values.serial
    )
    central = values.sigma * np.exp(errors.variance.log_at_centre(values.coefficients))
    sigma = central / units.responses / units.responses[:, None]
    theta = errors.pack(sigma, values.multipliers, serial, values.coefficients)
    return Point(units.standardise_beta(values.beta), tuple(scales), theta, values.shape, skew)


class Component(NamedTuple):
    """One parameter other than a fixed effect.

    The kinds are "psi" (term, row, column), "skew" (term, row), "level" (the error scale of level
    `row`), "sigma" (row, column), "ratio" (the multiplier of level `row`), "coefficient" (of the
    variance formula), "serial" and "shape".
    """

    kind: str
    row: int
    column: int = -1
    term: int = -1

    @property
    def is_scale(self) -> bool:
        return self.kind in ("psi", "level", "sigma", "ratio")

    @property
    def is_variance(self) -> bool:
        return self.kind in ("level", "ratio") or self.row == self.column


def component_kinds(problem: Problem) -> list[Component]:
    errors, r = problem.errors, problem.errors.n_responses
    kinds = [
        Component("psi", int(j), int(k), term)
        for term, entries in enumerate(problem.layout.terms)
        for j, k in zip(entries.rows, entries.columns, strict=True)
    ]
    kinds += [Component("skew", k, term=len(problem.terms) - 1) for k in range(problem.n_skews)]
    if r == 1:
        kinds += [Component("level", level) for level in range(errors.n_levels)]
    else:
        kinds += [Component("sigma", j, k) for j, k in _sigma_entries(problem)]
        kinds += [Component("ratio", level) for level in range(1, errors.n_levels)]
    kinds += [Component("coefficient", k) for k in range(errors.variance.n_covariates)]
    kinds += [Component("serial", k) for k in range(len(errors.serial_start))]
    return kinds + [Component("shape", k) for k in range(len(problem.tails.values))]


def _sigma_entries(problem: Problem) -> list[tuple[int, int]]:
    r, across = problem.errors.n_responses, problem.errors.across_responses
    return [(j, k) for k in range(r) for j in range(k, r) if across or j == k]


def components(problem: Problem, point: Point) -> Array:
    """The value of each of `component_kinds`. The t's shapes are still 1/nu."""
    values = to_values(problem, point)
    parts = [
        psi[entries.rows, entries.columns]
        for psi, entries in zip(values.psi, problem.layout.terms, strict=True)
    ]
    parts.append(values.skew)
    if len(values.sigma) == 1:
        parts.append(values.sigma[0] * values.multipliers)
    else:
        parts += [
            np.array([values.sigma[entry] for entry in _sigma_entries(problem)]),
            values.multipliers[1:],
        ]
    return np.concatenate([*parts, values.coefficients, values.serial, values.shape])


def parameters(problem: Problem, point: Point) -> Array:
    """The fixed effects and then the components."""
    return np.concatenate([problem.units.beta(point.beta), components(problem, point)])


def component_slopes(problem: Problem, point: Point) -> Array:
    """The derivative of `components` in each parameter of the layout, with Psi in its entries."""
    layout, first = problem.layout, problem.layout.fixed.stop
    in_errors = jacobian(lambda theta: components(problem, point.but(errors=theta)), point.errors)
    slopes = np.zeros((layout.size, in_errors.shape[1]))
    slopes[layout.errors] = in_errors
    if problem.n_skews:
        slopes[layout.skew] = jacobian(
            lambda skew: components(problem, point.but(skew=skew)), point.skew
        )
    for (rows, columns, part, count), transform, scale in zip(
        layout.terms, problem.units.random, point.scales, strict=True
    ):
        axes = (transform @ scale.basis).T
        both = (
            axes[rows][:, rows] * axes[columns][:, columns]
            + axes[columns][:, rows] * axes[rows][:, columns]
        )
        slopes[part, part.start - first : part.stop - first] = both * count[:, None] / 2
    in_shape = problem.tails.coordinates(point.shape).slopes(point.shape)
    slopes[layout.shapes, -len(point.shape) :] = in_shape[problem.tails.free]
    return slopes


def singular_terms(problem: Problem, point: Point) -> list[bool]:
    """For each random term, whether its scale in some direction is nothing beside the errors'."""
    negligible = 1e-7 * problem.errors.smallest_root(point.errors)
    return [bool(scale.roots.min() <= negligible) for scale in point.unskewed().scales]


def is_most_skewed(problem: Problem, point: Point) -> bool:
    """Whether some combination of skewed effects is a half-t, with no normal part."""
    normal_part = singular_terms(problem, point.unskewed(0))[-1]
    return normal_part and not singular_terms(problem, point)[-1]


def rounded_components(problem: Problem, point: Point) -> Array:
    """`user_scale.components`, with zero for what is only the rounding of a zero."""
    values = components(problem, point)
    singular = singular_terms(problem, point)
    for k, kind in enumerate(component_kinds(problem)):
        if kind.kind == "psi" and singular[kind.term]:
            units = np.abs(problem.units.random[kind.term]).sum(axis=1)
            largest_scale = point.unskewed().scales[kind.term].roots.max() ** 2
            values[k] *= (
                abs(values[k]) > 1e-28 * units[kind.row] * units[kind.column] * largest_scale
            )
    return values


def without_skew(point: Point, scales: bool = False) -> Point:
    """The symmetric model with the same variances, or with `scales` the same at a weight of 1."""
    if not len(point.skew):
        return point
    return point.unskewed(share_in_variance(0 if scales else point.shape[0]))
