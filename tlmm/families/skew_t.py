"""The skew t of a subject (Lachos, Ghosh and Arellano-Valle, 2010), with kappa = 1/nu.

Given its weight tau, a subject's values are normal with the scale matrix S / tau about the mean
X beta + a (t - c). Here a = Z s is the direction of its skewness, t = |w| / sqrt(tau) for a
standard normal w, and c is the mean of t. With r = y - X beta + c a, the density depends on the
data only through three products: r' S^-1 r, r' S^-1 a and a' S^-1 a.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from tlmm.families.family import Shape
from tlmm.families.student import NU_WITH_MEAN, STUDENT, StudentLaw, log_mean_spread, reciprocal
from tlmm.linalg.arrays import Array
from tlmm.numerics.differences import gradient_and_hessian
from tlmm.numerics.distributions import t_quantile
from tlmm.numerics.roots import newton

_STEP = 2e-4  # in kappa
_BATCH = 5000  # quantiles at a time
HALF_NORMAL_VARIANCE = 1 - 2 / np.pi


class SkewLaw(StudentLaw):
    """The law of a subject's weight and distance, which skewness leaves as they are under the t."""

    name = "skew t"
    title = "the multivariate skew t"
    variance_rule = ""
    parameters: tuple[Shape, ...] = (NU_WITH_MEAN,)


SKEW_T = SkewLaw()


def mean_of_half_t(kappa: float) -> float:
    """c."""
    return float(np.sqrt(2 / np.pi) * np.exp(log_mean_spread(kappa)))


def share_in_variance(kappa: float) -> float:
    """The effects' covariance is nu / (nu - 2) times G plus this share of s s'."""
    return 1 - mean_of_half_t(kappa) ** 2 * max(1 - 2 * kappa, 0)


def _log_t_area(z: Array, inverse_df: Array) -> Array:
    """Where the area underflows, the first term of its Mills ratio stands in."""
    if not inverse_df.any():
        return special.log_ndtr(z)
    area = special.stdtr(1 / inverse_df, z)
    logs = np.log(np.maximum(area, 1e-300))
    if (far := area < 1e-300).any():
        k, squares = inverse_df[far], z[far] ** 2
        logs[far] = -np.log1p(k * squares) * (1 / k - 1) / 2 - np.log(2 * np.pi * squares) / 2
    return logs


class HalfT(NamedTuple):
    """Each subject's t given its data: a t variable that is cut off below zero."""

    location: Array
    root: Array  # of its scale
    inverse_df: Array
    weight: Array  # the mean of tau, were t not cut off
    mean: Array

    def take(self, index: Array | slice) -> "HalfT":
        return HalfT(*(field[index] for field in self))

    def weight_given(self, standardised: Array) -> Array:
        """The mean of tau, where t lies this many roots from its location."""
        return self.weight * (1 + self.inverse_df) / (1 + self.inverse_df * standardised**2)

    def nodes(self, count: int) -> tuple[Array, Array]:
        """Standardised values and their masses: (count, subjects).

        They are quantiles of a truncated normal x, mapped by x^2 = df log(1 + value^2 / df).
        """
        points, masses = np.polynomial.legendre.leggauss(count)
        angles = (points[:, None] + 1) * np.pi / 4
        k, z = np.maximum(self.inverse_df, 1e-12), self.location / self.root
        cut = np.copysign(np.sqrt(np.log1p(k * z**2) / k), z)
        x = -special.ndtri_exp(2 * np.log(np.cos(angles)) + special.log_ndtr(cut))
        squares = np.maximum(k * x**2, 1e-100)
        masses = masses[:, None] * np.sin(2 * angles) * np.sqrt(-squares / np.expm1(-squares))
        return np.copysign(np.sqrt(np.expm1(squares) / k), x), masses / masses.sum(axis=0)

    def draw(self, of_t: Array, of_weight: Array) -> tuple[Array, Array]:
        """t less its mean, and tau, from two uniform variables."""
        k = np.maximum(self.inverse_df, 1e-12)
        area = np.exp(_log_t_area(self.location / self.root, self.inverse_df))
        standardised = -t_quantile(reciprocal(self.inverse_df), of_t * area)
        half = (1 / k + 1) / 2
        tau = special.gammaincinv(half, of_weight) / half * self.weight_given(standardised)
        return self.location + self.root * standardised - self.mean, tau


def _sum_quantile(
    half_t: HalfT, loading: Array, scale: Array, variance: Array, probability: Array
) -> Array:
    """Given t, the sum is a t variable with one more degree of freedom."""
    reach = np.abs(loading) * half_t.root
    typical = np.sqrt(scale / half_t.weight + variance)
    count = int(np.clip(12 + 16 * (reach / (typical + 1e-100)).max(), 24, 160)) // 8 * 8
    standardised, masses = half_t.nodes(count)
    means = loading * (half_t.location + half_t.root * standardised - half_t.mean)
    roots = np.sqrt(scale / half_t.weight_given(standardised) + variance)
    roots = np.maximum(roots, 0.5 * reach * np.gradient(standardised, axis=0) + 1e-100)
    k = np.maximum(half_t.inverse_df / (1 + half_t.inverse_df), 1e-12)
    peaks = masses / roots * np.sqrt(k) / special.beta(0.5, 0.5 / k)

    def excess(at: Array) -> tuple[Array, Array]:
        z = (at * unit - means) / roots
        density = peaks * np.exp(-np.log1p(k * z**2) * (1 / k + 1) / 2)
        area = (masses * special.stdtr(1 / k, z)).sum(axis=0)
        return area - probability, unit * density.sum(axis=0)

    unit = np.hypot(typical, 0.6 * reach) + 1e-100
    return unit * newton(excess, special.ndtri(probability), rtol=1e-5)


def sum_quantile(
    half_t: HalfT, loading: Array, scale: Array, variance: Array, probability: Array
) -> Array:
    """Of loading (t - E t), plus a normal variable whose variance is scale / tau + `variance`."""
    cases, back = np.unique(
        [*half_t, loading, scale, variance, probability], axis=1, return_inverse=True
    )
    batches = np.array_split(cases, 1 + cases.shape[1] // _BATCH, axis=1)
    quantiles = [_sum_quantile(HalfT(*batch[:-4]), *batch[-4:]) for batch in batches]
    return np.concatenate(quantiles)[back.ravel()]


def _quadratic(curvatures: Array, slopes: Array) -> Array:
    """The sum over subjects of J' H J."""
    curved = np.einsum("ijm,jam->iam", curvatures, slopes)
    return (slopes @ curved.swapaxes(1, 2)).sum(axis=0)


class SkewSlopes(NamedTuple):
    """The derivatives of each subject's log-density in the three products and kappa.

    Where a is long, the slopes of the products nearly cancel in that of d. The Hessian is kept in
    factors, so that they do so before they are squared.
    """

    gradient: Array
    to_inner: Array  # the derivatives of d, A and kappa in those four
    inner_hessian: Array  # in d, A and kappa
    outer_hessian: Array  # the rest, which is in the last two products

    def hessian(self, slopes: Array) -> Array:
        """What the density's curvature gives, from the slopes of those four in any parameters."""
        inner_slopes = np.einsum("ikm,iam->kam", self.to_inner, slopes)
        inner = _quadratic(self.inner_hessian, inner_slopes)
        return inner + _quadratic(self.outer_hessian, slopes[1:3])


class SkewDensity:
    """The density 2 t_n(r; S + a a') T(z; nu + n), and its derivatives.

    `products` holds r' S^-1 r, r' S^-1 a and a' S^-1 a. The `slant` A and the `distance` d split
    the first of them as A^2 + d, and z = A sqrt((nu + n) / (nu + d)). Where a is very long, that
    difference loses its digits, and d should be given.
    """

    def __init__(
        self, products: Array, sizes: Array, kappa: float, distance: Array | None = None
    ) -> None:
        self._sizes, self._kappa = sizes, kappa
        self._precision = 1 + products[2]  # of t
        self.slant = products[1] / np.sqrt(self._precision)
        self.distance = np.maximum(products[0] - self.slant**2, 0) if distance is None else distance
        self._log_area = self._log_area_at(kappa)

    def _log_area_at(self, kappa: float) -> Array:
        weight = STUDENT.mean_weight(self.distance, self._sizes, kappa)
        return _log_t_area(self.slant * np.sqrt(weight), kappa / (1 + self._sizes * kappa))

    @cached_property
    def _symmetric(self) -> Array:
        return STUDENT.log_density(self.distance, self._sizes, self._kappa)

    @property
    def logs(self) -> Array:
        """But for -log|S| / 2."""
        return np.log(2) + self._symmetric + self._log_area - np.log(self._precision) / 2

    @cached_property
    def _hazard(self) -> Array:
        """The derivative of log T in the slant. Its numerator is a t density of n + 1 values."""
        joint = STUDENT.log_density(self.distance + self.slant**2, self._sizes + 1, self._kappa)
        return np.exp(joint - self._symmetric - self._log_area)

    def half_t(self) -> HalfT:
        weight = STUDENT.mean_weight(self.distance, self._sizes, self._kappa)
        k = self._kappa / (1 + self._sizes * self._kappa)
        excess = self._hazard * (1 / weight + k * self.slant**2) / (1 - k)
        root = 1 / np.sqrt(self._precision)
        mean = root * (self.slant + excess)
        return HalfT(root * self.slant, root / np.sqrt(weight), k, weight, mean)

    def _area_in_kappa(self) -> tuple[Array, Array]:
        def log_area(at: Array) -> Array:
            return self._log_area if at[0] == self._kappa else self._log_area_at(at[0])

        at, step = np.array([self._kappa]), np.array([_STEP])
        first, second = gradient_and_hessian(log_area, at, step, (0, 1))
        return first[0], second[0, 0]

    def _in_distance_and_slant(self, with_kappa: bool) -> tuple[Array, Array]:
        """The gradient and the Hessian in d, A and kappa."""
        kappa, slant, hazard = self._kappa, self.slant, self._hazard
        symmetric = STUDENT.slopes(self.distance, self._sizes, kappa)
        joint = STUDENT.slopes(self.distance + slant**2, self._sizes + 1, kappa)
        in_kappa, twice_in_kappa = self._area_in_kappa() if with_kappa else (0, 0)
        # log T depends on A and d through z, so its slope in d is this ratio times the hazard.
        shrink = 1 / (1 + kappa * self.distance)
        ratio = -kappa * shrink * slant / 2
        in_distance = ratio * hazard
        # The slopes of the hazard's log.
        by_distance = (symmetric.weight - joint.weight) / 2 - in_distance
        by_slant = -slant * joint.weight - hazard
        by_kappa = joint.shape - symmetric.shape - in_kappa

        hessian = np.empty((3, 3, len(slant)))
        hessian[0, 0] = symmetric.curvature + in_distance * (by_distance - kappa * shrink)
        hessian[0, 1] = hessian[1, 0] = hazard * by_distance
        hessian[1, 1] = hazard * by_slant
        of_area = in_distance * by_kappa - hazard * slant * shrink**2 / 2
        hessian[0, 2] = hessian[2, 0] = symmetric.cross + of_area
        hessian[1, 2] = hessian[2, 1] = hazard * by_kappa
        hessian[2, 2] = symmetric.shape_hessian + twice_in_kappa
        gradient = [in_distance - symmetric.weight / 2, hazard, symmetric.shape + in_kappa]
        return np.array(gradient), hessian

    def derivatives(self, with_kappa: bool) -> SkewSlopes:
        """Of `logs`, in the three products and kappa. Without `with_kappa`, the last are wrong.

        Given the data, the first three are -E[tau] / 2, E[tau t] and -E[tau t^2] / 2.
        """
        inner_gradient, inner_hessian = self._in_distance_and_slant(with_kappa)
        slant, inverse = self.slant, 1 / self._precision
        of_slant = np.array([np.sqrt(inverse), -slant * inverse / 2])  # in the last two products
        slopes = np.zeros((4, 3, len(slant)))
        slopes[0, 0] = slopes[3, 2] = 1
        slopes[1:3, 0], slopes[1:3, 1] = -2 * slant * of_slant, of_slant
        gradient = np.einsum("ikm,km->im", slopes, inner_gradient)
        outer = -2 * inner_gradient[0] * of_slant * of_slant[:, None]
        along_slant = (inner_gradient[1] - 2 * slant * inner_gradient[0]) * inverse
        outer[[0, 1], [1, 0]] -= along_slant * of_slant[0] / 2
        outer[1, 1] += inverse**2 / 2 - 1.5 * along_slant * of_slant[1]
        gradient[2] -= inverse / 2
        return SkewSlopes(gradient, slopes, inner_hessian, outer)


def new_subject(kappa: float, count: int) -> HalfT:
    """t before any data, `count` times over."""
    return SkewDensity(np.zeros((3, count)), np.zeros(count, int), kappa).half_t()
