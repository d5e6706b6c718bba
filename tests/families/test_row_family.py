"""A user's density for the rows. A copy of the t must give what `IndependentT` does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import tlmm
from tests import pairs
from tests.support import by_ml
from tlmm.families import Shape


class CopyOfT:
    name = "copy"
    shape = Shape("df", 6, lower=0.2, upper=np.inf, normal=np.inf)

    def row_log_density(self, error, shape):
        constant = -special.betaln(shape / 2, 0.5) - np.log(shape) / 2
        return constant - (shape + 1) / 2 * np.log1p(error**2 / shape)


class Logistic:
    name = "logistic"
    shape = None

    def row_log_density(self, error, shape):
        return -np.logaddexp(0, error) - np.logaddexp(0, -error)


class TwoTailed:
    """The log of a ratio of two gamma variables, less its mean."""

    name = "log F"
    shape = (Shape("left", 2, 0.2, 50), Shape("right", 2, 0.2, 50))

    def row_log_density(self, error, shape):
        a, b = shape
        z = error + special.digamma(a) - special.digamma(b)
        return -a * np.logaddexp(0, -z) - b * np.logaddexp(0, z) - special.betaln(a, b)


@pytest.mark.parametrize(
    "case",
    [
        {"reml": "yes", "inference": "kenward-roger"},
        {"random": "crossed", "censoring": "below"},
        {"random": "none", "correlation": "AR"},
    ],
    ids=str,
)
def test_a_copy_of_the_t(case):
    data = pairs.data_of(case, 3)
    copy, t = (pairs.fitted(case, data, family=one)[0] for one in (CopyOfT(), tlmm.IndependentT()))
    assert_allclose(copy.llf, t.llf, atol=1e-4)
    assert_allclose(copy.tidy(), t.tidy(), rtol=5e-3, atol=1e-4)
    assert_allclose(copy.variances(), t.variances(), rtol=2e-3)
    assert_allclose(copy.impute(), t.impute(), rtol=1e-4)
    of_copy, of_t = (fit.diagnostics(level="row")[["tau", "pvalue"]] for fit in (copy, t))
    assert_allclose(of_copy, of_t, rtol=5e-3)
    of_copy, of_t = (fit.predict(data[:3], interval="prediction") for fit in (copy, t))
    assert_allclose(of_copy, of_t, rtol=2e-3)


def test_a_density_with_no_parameter_is_scipys_fit():
    y = stats.logistic.rvs(3, 2, size=200, random_state=0)
    fit = by_ml("y ~ 1", {"y": y}, Logistic())
    location, scale = stats.logistic.fit(y)
    assert_allclose([fit.params.item(), fit.error_scale], [location, scale**2], rtol=1e-5)
    assert_allclose(fit.variances().to_numpy(), np.pi**2 / 3 * scale**2, rtol=1e-5)
    assert stats.kstest(fit.simulate(seed=0), stats.logistic(location, scale).cdf).pvalue > 0.01


def test_every_method_answers_with_two_parameters():
    case = {"censoring": "below", "missing": "responses"}
    data = pairs.data_of(case, 1)
    fit, warned = pairs.fitted(case, data, family=TwoTailed())
    assert fit.converged and list(fit.family_params.index) == ["left", "right"]
    refused = pairs.due_refusals(case, fit)
    assert list(pairs.faults_of_calls(pairs.calls(fit, data), warned, refused)) == []
    assert (fit.impute("draw", seed=0)[data["low"]] < data["y"][data["low"]]).all()


def test_a_density_without_its_constant_is_refused():
    class Careless(Logistic):
        def row_log_density(self, error, shape):
            return -(error**2) / 2

    with pytest.raises(tlmm.ModelError, match=r"integrates to 2\.507"):
        tlmm.Model("y ~ 1", {"y": [1.0, 2, 4]}, Careless())
