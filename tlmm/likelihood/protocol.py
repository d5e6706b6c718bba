"""The one seam between a model and all that is done with it.

Newton's method, REML, Satterthwaite's method, profiles, prediction and diagnostics ask a
`Likelihood`, or the `Posterior` that it gives, and never which family it is. `forms` chooses one.
Everything is in the standardised units of the problem.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from tlmm.errors import Caution
from tlmm.families.tails import Tails
from tlmm.likelihood.chart import Chart
from tlmm.likelihood.closed_form.general_kernel import Conditional
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Term


class Accuracy(NamedTuple):
    """How near a likelihood's value is to the integral that defines it."""

    description: str  # empty for a closed form
    is_bound: bool = False
    thin_terms: tuple[int, ...] = ()  # whose levels have too few rows for a good bound
    unresolved: float = 0.0  # how much the value still changed at the finest grid, if notably
    rounding: float = 0.0  # a gain that rounding in the derivatives can feign, if notable

    @classmethod
    def of_quadrature(cls, last_change: float, noise: float) -> "Accuracy":
        if last_change <= max(0.01, 20 * noise):
            return cls("exact, by quadrature")
        return cls(f"by quadrature, to within about {last_change:.1g}", unresolved=last_change)


# From a point, the highest that some of the coordinates can reach, and the objective there.
Climb = Callable[[Point, Array], tuple[Point, float]]


class Likelihood(Protocol):
    """A log-likelihood, with the effects and weights integrated out.

    J is the information about the fixed effects. Where a method takes `restriction`, a matrix S
    with S S' = J^-1, it includes the derivatives of REML's term -log|J| / 2. None leaves them out.
    The few methods that have a body here are right for a closed form.
    """

    problem: Problem
    has_expected_information: bool  # if not, standard errors come from the observed
    resolution: float  # the smallest gain that is worth a last step
    noise: float = 0.0  # a change in the value that numerical integration may hide

    def with_tails(self, tails: Tails) -> "Likelihood":
        """The same form and data, with other parameters of the family fixed or free."""

    def value(self, point: Point) -> float:
        """With every constant, in the user's units."""

    def refined(self, point: Point) -> "Likelihood":
        """With any numerical integration accurate near a point: itself, if it is already."""
        return self

    def special_case(self) -> Problem | None:
        """A simpler model whose maximum is the place to start from, if there is one."""
        return None

    def rival_starts(self, origin: Point, best: Point, height: float, climb: Climb) -> list[Point]:
        """Starts for this form's other maxima, once a search from `origin` has reached `best`."""
        return []

    def symmetric_twin(self, point: Point) -> tuple[Problem, Point] | None:
        """With skewed effects, a model without that gives every even function its law."""
        return None

    def effect_quantiles(
        self, point: Point, term: int, combination: Array, probability: Array
    ) -> tuple[str, Array]:
        """The name of the law of a combination of effects, and its quantiles at a scale of 1."""
        return self.problem.tails.reference(probability, point.shape, of_effects=True)

    def further_out(self, point: Point, distances: Array) -> Array:
        """The probability that a censored value lies further past its limit, and its density."""
        return np.zeros((2, self.problem.n_values))

    def notes(self, point: Point) -> list[str]:
        """What a summary should say of an estimate."""
        return self.problem.tails.notes(point.shape)

    def cautions(self, point: Point) -> list[Caution]:
        """Reasons to doubt a maximum."""
        return []

    def accuracy(self, point: Point) -> Accuracy:
        return Accuracy("")

    def score(self, point: Point, restriction: Array | None, with_fixed: bool = True) -> Array:
        """The gradient in the order of the layout, with Psi in its entries in the point's basis.

        Without `with_fixed`, the fixed effects' entries may be left as zeros.
        """

    def newton(self, chart: Chart, restriction: Array | None) -> tuple[Array, Array]:
        """The gradient at a chart's centre, and the Hessian or a cheap approximation to it."""

    def approximate_hessian(self, restricted: bool) -> Array:
        """Which coordinates `newton` does not give the true Hessian among."""

    def exact_hessian(self, chart: Chart, restriction: Array | None, cheap: Array) -> Array | None:
        """`newton`'s Hessian made true but for the family's rows, if a closed form does that."""
        return None

    def difference_steps(self, curvatures: Array) -> Array:
        """Steps that suit differences of the gradient, given the diagonal of a Hessian."""
        return np.full(len(curvatures), 2e-5)

    def fixed_information(self, point: Point) -> Array:
        """J, on which REML and Satterthwaite's method rest."""

    def information_slopes(self, point: Point) -> Array | None:
        """The derivatives of J in all but the fixed effects, if they have a closed form."""

    def expected_information(self, point: Point) -> Array:
        """About all the parameters, ordered as `score` is."""

    def subject_scores(self, point: Point, with_scales: bool) -> Array:
        """Each subject's share of `score`, for the fixed effects alone unless `with_scales`."""

    def mean_scores(self, point: Point) -> Array:
        """The derivative in each value's mean, which for the normal is V^-1 r."""

    def conditional(self, point: Point) -> Conditional | None:
        """The working model's factorisation, if this form has it already."""
        return None

    def most_leverage(self, point: Point) -> float:
        """A bound on what one subject or row tells at full weight, over what all do at theirs."""
        return np.inf

    def posterior(self, point: Point) -> "Posterior":
        """The law of the effects and weights given the data."""


MOST_INFLATION = 4  # in large samples, a fifth of the errors a thousand times too large give 2.1


def inflation(variance: float, information: float) -> float:
    return variance / information if information > variance / MOST_INFLATION else MOST_INFLATION


class Distances(NamedTuple):
    """How far out each subject lies or, where rows are judged one by one, each value."""

    of_subjects: bool
    size: Array
    parts: Array  # the squared distance in the errors, and in the effects
    pvalue: Array
    part_pvalues: Array


class Uncertainty(NamedTuple):
    """The scales of the independent parts of what is not known about some new values."""

    estimates: Array  # the variance that the estimates bring
    effects: Array  # of the effects of levels that the fit has seen
    new_effects: Array  # a row for each standardised effect of a level that it has not
    errors: Array  # a row for each standardised error
    subject: Array  # -1 for a new one
    group: Array  # of a new subject, among those that share the family's parameters
    # These matter only to a skewed family.
    error_signs: Array | float = 1.0  # with which each standardised error enters
    skew: Array | float = 0.0  # the loading on its subject's half-t variable

    @property
    def residual(self) -> Array:
        """All that would remain were the parameters known."""
        return self.effects + self.new_effects.sum(axis=0) + self.errors.sum(axis=0)


class Posterior(Protocol):
    """The effects and weights given the data, at one point.

    Each term's effects are b = F u, where u are standardised and F is its entry of `factors`.
    """

    @property
    def factors(self) -> list[Array]: ...

    @property
    def effects(self) -> list[Array]:
        """The mean of each term's b: (columns, levels)."""

    @property
    def sensitivity(self) -> list[Array]:
        """How far each of `effects` falls for a unit of each fixed effect."""

    def effect_scale(self, terms: Sequence[Term]) -> Array:
        """For each row of `terms`, the scale of Z b, yet to be divided by its subject's weight."""

    def joint_scale(self) -> Array:
        """The same for every u, term by term and column by column, as one matrix."""

    def subject_weights(self) -> Array:
        """The expected weight that each subject's rows and effects share."""

    def subject_variances(self) -> Array:
        """The expected reciprocal of that weight, which turns a scale into a variance."""

    def row_weights(self) -> Array | None:
        """The weight of each whitened error besides its subject's, if it has one of its own."""

    def score_inflation(self) -> float:
        """The variance of the weighted scores over their observed information (Huber, 1973).

        It is near 1 if the tails have the right law. Gross errors among normal ones raise it.
        """

    def effect_weights(self) -> list[Array]:
        """The expected weight of each u."""

    def subject_information(self, subjects: slice) -> Array:
        """Some subjects' shares of the information about the fixed effects, at their weights."""

    def beyond_limits(self, strict: bool = False) -> Array:
        """Each value's expectation less what was recorded, which is zero unless it is censored.

        Where the tails are too heavy to have a mean, it is NaN with `strict`. Without, it is then
        the mean weighted by tau, which is always finite.
        """

    def distances(self) -> Distances: ...

    def weights(self, alpha: float) -> Array:
        """The mean, lower limit and upper limit of the weight of each of `distances`."""

    def predictive(self, uncertainty: Uncertainty, probability: Array) -> tuple[Array, Array]:
        """The root of each new value's scale, and how far above its mean the quantile lies."""

    def draw_shared(
        self, uncertainty: Uncertainty, uniform: Callable[[], Array]
    ) -> tuple[Array | float, Array]:
        """The shift and the weight that each new value has from its subject.

        `uniform` gives each value a uniform variable that is the same within a subject.
        """

    def skew_loading(self, terms: Sequence[Term], unseen: Term | None = None) -> Array | float:
        """For each row, the slope of Z b in its subject's half-t. `unseen` is for new subjects."""

    def skew_scale(self) -> Array | float:
        """What those half-t variables add to the joint scale of all b, in the user's units."""


class SymmetricPosterior:
    """The part of a `Posterior` that is zero unless the effects are skewed."""

    def skew_loading(self, terms: Sequence[Term], unseen: Term | None = None) -> Array | float:
        return 0.0

    def skew_scale(self) -> Array | float:
        return 0.0
