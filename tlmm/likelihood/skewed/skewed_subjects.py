"""The likelihood of skewed effects, in closed form. See `families.skew_t` for the notation.

The symmetric model's kernels serve, with the subject's random design Z added to the fixed one. They
give the squared lengths of r, r - a and a, and the density's three products follow from those.
"""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple, cast

import numpy as np
from scipy import linalg

from tlmm.errors import Caution, Concern
from tlmm.families.skew_t import SkewDensity, mean_of_half_t, new_subject, sum_quantile
from tlmm.families.student import log_mean_spread_slopes
from tlmm.families.subject_tails import SkewSubjectTails
from tlmm.families.tails import Tails
from tlmm.likelihood.chart import Chart
from tlmm.likelihood.closed_form.general_kernel import Conditional, RowKernel
from tlmm.likelihood.closed_form.kernel import Factored, Kernel, Refittable
from tlmm.likelihood.closed_form.subject_sum import ClosedForm
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.protocol import Accuracy, Climb, Likelihood
from tlmm.likelihood.skewed.skewed_posterior import SkewedPosterior, symmetric_twin
from tlmm.likelihood.skewed.skewed_starts import edge_starts, skewed_starts
from tlmm.likelihood.user_scale import is_most_skewed
from tlmm.likelihood.working_model import WorkingModel
from tlmm.linalg.arrays import Array
from tlmm.numerics.cache import Cache

# From the squared lengths of r, r - a and a to the three products.
_TO_PRODUCTS = np.array([[1, 0, 0], [0.5, -0.5, 0.5], [0, 0, 1]])
_LONG = 1e5  # a squared length of a, beyond which the distance has a factorisation of its own
_CLEAR = 50  # a gain from skewness
_REGULAR = 100  # subjects over nu squared
_MANY_SUBJECTS = 100  # from which enough of them lie on a sharp edge to place it
_SHARP = 2  # the observed information over the working model's, beyond which an edge is sharp
_MOST_ROUNDING = 0.01  # a predicted gain, beyond which a search that is stuck has not converged


class _Batch(NamedTuple):
    """Some subjects at one point, with a kernel's state for each of r, r - a and a."""

    states: Sequence[Factored]
    density: SkewDensity


class SkewedSubjects(Likelihood):
    has_expected_information = False
    resolution = 1e-11

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.tails, SkewSubjectTails)
        self.problem = problem
        widened = np.vstack([problem.X, problem.terms[-1].Z])
        self._symmetric = ClosedForm(problem.but(X=widened, tails=problem.tails.symmetric))
        self._working = WorkingModel(problem)
        self._batches: Cache[list[_Batch]] = Cache()

    def with_tails(self, tails: Tails) -> "SkewedSubjects":
        changed = copy(self)
        changed.problem = self.problem.but(tails=tails)
        changed._working = WorkingModel(changed.problem)
        return changed

    def special_case(self) -> Problem:
        return self.problem.but(tails=self._symmetric.tails)

    def rival_starts(self, origin: Point, best: Point, height: float, climb: Climb) -> list[Point]:
        """None are needed where the skewness is clear, or its score leads to the maximum."""
        is_clear = self.value(best) > self.value(origin) + _CLEAR
        is_regular = self.problem.n_subjects * origin.shape[0] ** 2 > _REGULAR
        if origin.skew.any() or ((is_clear or is_regular) and best.scales[-1].roots.all()):
            return []
        return edge_starts(self, origin, height, climb) + skewed_starts(self.problem, origin)

    def symmetric_twin(self, point: Point) -> tuple[Problem, Point]:
        return symmetric_twin(self.problem, point)

    def effect_quantiles(
        self, point: Point, term: int, combination: Array, probability: Array
    ) -> tuple[str, Array]:
        name, quantiles = super().effect_quantiles(point, term, combination, probability)
        if term < len(point.scales) - 1:
            return name, quantiles
        skew, ones = combination @ point.skew, np.ones(len(probability))
        normal = combination @ point.scales[term].matrix @ combination
        half_t = new_subject(point.shape[0], len(ones))
        quantiles = sum_quantile(half_t, skew * ones, normal * ones, 0 * ones, probability)
        name = f"skew {name}" if point.shape[0] else "the skew-normal"
        return name, quantiles / np.sqrt(normal + skew**2 + 1e-300)

    def _has_sharp_edge(self, point: Point) -> bool:
        """Whether the effects have no normal part, and the errors hardly blur their edge."""
        if point.scales[-1].roots.all() or not len(point.beta):
            return False
        fixed = self.problem.layout.fixed
        observed = self.expected_information(point)[fixed, fixed]
        return bool(linalg.eigvalsh(observed, self.fixed_information(point))[-1] > _SHARP)

    def cautions(self, point: Point) -> list[Caution]:
        if self.problem.n_subjects >= _MANY_SUBJECTS or not self._has_sharp_edge(point):
            return []
        text = (
            "The skewed effects end at a sharp edge, and the few subjects on it decide the fit. "
            "Profiles and the observed information are then too confident. Compare it with "
            "family=tlmm.StudentT() by lrt()."
        )
        return [Caution(Concern.SHARP_EDGE, text)]

    def notes(self, point: Point) -> list[str]:
        texts = super().notes(point)
        if is_most_skewed(self.problem, point) and not self.cautions(point):
            texts.append("The effects are as skewed as the family allows. This is a valid answer.")
            if self._has_sharp_edge(point):
                texts.append(
                    "At their sharp edge, profiles and the observed information are too confident."
                )
        return texts

    @staticmethod
    def _widened(point: Point) -> Point:
        """With the coefficients of Z that leave the residuals r."""
        return point.but(beta=np.append(point.beta, -mean_of_half_t(point.shape[0]) * point.skew))

    def _batch(self, state: Refittable, kernel: Kernel, widened: Point) -> _Batch:
        of_a = np.append(np.zeros(len(self.problem.X)), widened.skew)
        states = [
            state,
            state.with_residuals(widened.beta + of_a, 1),
            state.with_residuals(-of_a, 0),
        ]
        products = _TO_PRODUCTS @ [state.distance for state in states]
        distance = kernel.at(widened.unskewed()).distance if products[2].max() > _LONG else None
        return _Batch(states, SkewDensity(products, kernel.sizes, widened.shape[0], distance))

    def _at(self, point: Point) -> list[_Batch]:
        def batches() -> list[_Batch]:
            widened = self._widened(point)
            return [
                self._batch(cast(Refittable, state), kernel, widened)
                for kernel, state in self._symmetric.parts(widened)
            ]

        return self._batches.get(point, batches)

    def value(self, point: Point) -> float:
        shares = [density.logs.sum() - states[0].logdet / 2 for states, density in self._at(point)]
        return float(sum(shares)) + self.problem.log_jacobian

    def accuracy(self, point: Point) -> Accuracy:
        """The derivatives are differences among those of three squared lengths, such as a's."""
        squares = sum(states[-1].distance.sum() for states, _ in self._at(point))
        return Accuracy("", rounding=min(float(np.finfo(float).eps * squares), _MOST_ROUNDING))

    def fixed_information(self, point: Point) -> Array:
        return self._working.information(point)

    def information_slopes(self, point: Point) -> Array | None:
        return self._working.information_slopes(point)

    @property
    def _of_z(self) -> slice:
        """Where a kernel has the coefficients of Z."""
        return slice(len(self.problem.X), len(self.problem.X) + self.problem.n_skews)

    def _mean_slopes(self, point: Point) -> tuple[float, float, float]:
        """c, and its two derivatives in kappa."""
        mean = mean_of_half_t(point.shape[0])
        first, second = log_mean_spread_slopes(point.shape[0])
        return mean, mean * first, mean * (second + first**2)

    def _kernel_slopes(self, point: Point) -> Array:
        """For each of r, r - a and a, the derivatives of a kernel's parameters in these."""
        layout, of_z = self.problem.layout, self._of_z
        mean, slope, _ = self._mean_slopes(point)
        slopes = np.zeros((3, layout.size, layout.skew.stop))
        slopes[:2, layout.fixed, layout.fixed] = np.eye(layout.fixed.stop)
        slopes[:, layout.scales, of_z.stop :] = np.eye(layout.skew.stop - of_z.stop)
        slopes[:, layout.skew, of_z] = np.multiply.outer(
            [-mean, 1 - mean, -1], np.eye(len(point.skew))
        )
        slopes[:2, layout.shapes, of_z] = -slope * point.skew
        return slopes

    def _derivatives(self, point: Point, second: bool) -> tuple[Array, Array]:
        """By the chain rule. A kernel takes each squared length with a weight of either sign."""
        layout, shapes = self.problem.layout, self.problem.layout.shapes
        carries, (_, slope, curvature) = self._kernel_slopes(point), self._mean_slopes(point)
        gradient, hessian = np.zeros(layout.size), np.zeros((layout.size, layout.size))
        for states, density in self._at(point):
            of_density = density.derivatives(self.problem.tails.free[0])
            in_products = of_density.gradient
            gradient[shapes] += in_products[3].sum()
            # Each call also differentiates log|S|, so the three are averaged.
            weights = -6 * _TO_PRODUCTS.T @ in_products[:3]
            held = [
                state.derivatives(tau, None, second)
                for state, tau in zip(states, weights, strict=True)
            ]
            gradient += (
                sum(carry @ one.gradient for carry, one in zip(carries, held, strict=True)) / 3
            )
            if not second:
                continue
            for carry, one in zip(carries, held, strict=True):
                hessian += carry @ one.hessian @ carry.T / 3
            lengths = carries @ [one.distance_slopes for one in held]
            slopes = np.zeros((4, *lengths.shape[1:]))
            slopes[:3] = np.tensordot(_TO_PRODUCTS, lengths, 1)
            slopes[3, shapes] = 1
            hessian += of_density.hessian(slopes)
            in_z = (held[0].gradient + held[1].gradient)[self._of_z] / 3  # -c s is not linear
            hessian[shapes, layout.skew] -= slope * in_z
            hessian[layout.skew, shapes] -= slope * in_z[:, None]
            hessian[shapes, shapes] -= curvature * in_z @ point.skew
        return gradient, hessian

    def score(self, point: Point, restriction: Array | None, with_fixed: bool = True) -> Array:
        gradient, _ = self._derivatives(point, second=False)
        return gradient + self._working.adjustment_score(point, restriction)

    def newton(self, chart: Chart, restriction: Array | None) -> tuple[Array, Array]:
        gradient, hessian = self._derivatives(chart.centre, True)
        gradient += self._working.adjustment_score(chart.centre, restriction)
        return chart.at_centre(gradient, hessian)

    def approximate_hessian(self, restricted: bool) -> Array:
        layout = self.problem.layout
        is_approximate = np.zeros(layout.size, bool)
        is_approximate[layout.scales] = not self._symmetric.kernels[0].exact
        is_approximate[layout.fixed.stop :] |= restricted
        return is_approximate

    def exact_hessian(self, chart: Chart, restriction: Array | None, cheap: Array) -> Array | None:
        """Where only REML's term is lacking, differences of that alone are enough."""
        if restriction is None or not self._symmetric.kernels[0].exact:
            return None
        score = self._working.adjustment_score(chart.centre, restriction)
        _, already_counted = chart.at_centre(score, np.zeros(cheap.shape))
        _, of_adjustment = self._working.adjustment_derivatives(chart, restriction)
        return cheap - already_counted + of_adjustment

    def expected_information(self, point: Point) -> Array:
        """There is none in closed form. The observed is as good in large samples."""
        return -self._derivatives(point, True)[1]

    def subject_scores(self, point: Point, with_scales: bool) -> Array:
        layout, widened = self.problem.layout, self._widened(point)
        state = Conditional(self._symmetric.problem, widened)
        states, density = self._batch(state, RowKernel(self._symmetric.problem), widened)
        in_products = density.derivatives(self.problem.tails.free[0]).gradient
        slopes = [one.derivatives(in_products[0], None, True).distance_slopes for one in states]
        in_lengths = _TO_PRODUCTS.T @ in_products[:3]
        scores = np.einsum("kam,km->am", self._kernel_slopes(point) @ slopes, in_lengths)
        scores[layout.scales] -= state.subject_traces() / 2
        scores[layout.shapes] += in_products[3]
        return scores if with_scales else scores[layout.fixed]

    def mean_scores(self, point: Point) -> Array:
        """The means move the squared lengths of r and of r - a, and not that of a."""
        widened, subjects = self._widened(point), self.problem.subjects
        state = Conditional(self._symmetric.problem, widened)
        states, density = self._batch(state, RowKernel(self._symmetric.problem), widened)
        in_lengths = _TO_PRODUCTS.T @ density.derivatives(with_kappa=False).gradient[:3]
        residuals = [cast(Conditional, one).response.residuals[0] for one in states[:2]]
        whitened = -2 * (subjects.broadcast(in_lengths[:2]) * residuals).sum(axis=0)
        return state.whitening.apply(whitened, transpose=True)

    def posterior(self, point: Point) -> SkewedPosterior:
        return SkewedPosterior(self.problem, point)
