"""A structure is known by what it does, and never by its class."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tlmm
from tests.support import assert_same_fit, visits
from tlmm.covariance import TimeAxis
from tlmm.covariance.containment import Containment, containment
from tlmm.covariance.error_model import ErrorModel, Occasions

pytestmark = pytest.mark.filterwarnings("error")
NORMAL = tlmm.Normal()
AR1, AR2 = tlmm.AR(1, time="t"), tlmm.AR(2, time="t")
CAR1, FREE = tlmm.CAR1(time="t"), tlmm.Unstructured(time="t")
EQUAL = tlmm.CompoundSymmetry()
AXIS = TimeAxis(1.0, 5, range(5))


class Copy:
    """A built-in structure's behaviour, with none of its declarations."""

    def __init__(self, original):
        for name in ("time", "start", "matrix", "named", "unconstrain", "clock", "memory"):
            if hasattr(original, name):
                setattr(self, name, getattr(original, name))


class Damped:
    """phi ** (lag ** power), with the power between 0 and 2."""

    time = "t"

    def start(self, axis):
        return np.array([-1.0, 0.3])

    def named(self, theta, axis):
        return {"phi": 1 / (1 + np.exp(-theta[0])), "power": 2 / (1 + np.exp(-theta[1]))}

    def matrix(self, theta, times, axis):
        phi, power = self.named(theta, axis).values()
        return phi ** (np.abs(times[:, :, None] - times[:, None, :]) ** power)


def within(small, large):
    rows = np.arange(30)
    occasions = Occasions(0 * rows, rows, rows // 5, rows % 5.0)
    models = [ErrorModel(correlation=structure, axis=AXIS) for structure in (small, large)]
    return containment(models[0], occasions, models[1], occasions)


@pytest.mark.parametrize("large", [None, AR1, AR2, CAR1, EQUAL, FREE], ids=repr)
@pytest.mark.parametrize("small", [None, AR1, AR2, CAR1, EQUAL, FREE], ids=repr)
def test_built_in_pairs(small, large):
    special_cases = [(AR1, AR2), (CAR1, AR1), (CAR1, AR2)]
    nested = small in (None, large) or large is FREE or (small, large) in special_cases
    answer = within(small, large)
    assert answer.correlation == nested
    assert answer.boundaries == (("phi1",) if (small, large) == (None, CAR1) else ())


def test_a_structure_that_is_not_built_in():
    assert within(CAR1, Damped()) == Containment(True, True)
    assert within(None, Damped()) == Containment(True, True, ("phi",), ("power",))
    assert not within(EQUAL, Damped()).correlation  # it has no negative correlations


@pytest.mark.parametrize(
    ("structure", "smaller"),
    [
        (tlmm.CAR1(time="when"), {"formula": "y ~ t"}),
        (FREE, {"formula": "y ~ t + (1 | unit)", "variance_by": "t"}),
    ],
)
def test_a_copy_gives_the_same_answers(structure, smaller):
    data = visits(times=3, subjects=30)
    null = tlmm.fit(data=data, family=NORMAL, **smaller)
    original, copy = (
        tlmm.fit("y ~ t", data, NORMAL, groups="unit", correlation=correlation)
        for correlation in (structure, Copy(structure))
    )
    assert_same_fit(original, copy)
    assert (
        copy.model._design.problem.errors.serial_links
        == original.model._design.problem.errors.serial_links
    )
    names = list(original.correlation_params.index)
    for method, chosen in [("wald", names), ("profile", names[-1:])]:
        limits = [fit.conf_int(parameters=chosen, method=method) for fit in (original, copy)]
        assert np.isfinite(limits[0].to_numpy()).all()
        assert_allclose(*limits)
    new = data[:9].assign(when=data["when"][:9] + 0.1)
    assert_allclose(copy.predict(new), original.predict(new))
    test, wanted = tlmm.lrt(null, copy), tlmm.lrt(null, original)
    assert test.method == wanted.method and test.pvalue == pytest.approx(wanted.pvalue, rel=1e-9)
    assert ("phi1" in test.method) == (structure is not FREE)


def test_an_effect_is_not_absorbed_beside_scales_by_group(orthodont):
    options = {"data": orthodont, "family": NORMAL, "groups": "Subject", "variance_by": "Sex"}
    smaller = tlmm.fit("distance ~ age + (1 | Subject)", **options)
    larger = tlmm.fit("distance ~ age", correlation=tlmm.Unstructured(time="age"), **options)
    with pytest.warns(tlmm.TlmmWarning, match="random effects"):
        tlmm.lrt(smaller, larger)


def test_scales_by_another_column_are_doubted():
    smaller, larger = (
        tlmm.fit("y ~ t", visits(), NORMAL, groups="unit", correlation=AR1, variance_by=column)
        for column in ("arm", "t")
    )
    with pytest.warns(tlmm.TlmmWarning, match=r"check their error scales\."):
        tlmm.lrt(smaller, larger)


def test_declarations():
    assert ErrorModel(correlation=AR2, axis=AXIS).description == "AR(2)"
    copy = Copy(CAR1)
    model = ErrorModel(correlation=copy, axis=AXIS)
    assert (model.description, model.serial_links) == ("Copy", ["identity"])
    copy.links = lambda axis: ["log"]
    assert model.serial_links == ["log"]
    for links in (["logit"], ["log", "log"]):
        copy.links = lambda axis, links=links: links
        with pytest.raises(tlmm.ModelError, match="links"):
            model.serial_links  # noqa: B018

    copy = Copy(EQUAL)
    copy.absorbs = "intercept"
    with pytest.raises(tlmm.ModelError, match="Copy already covers"):
        tlmm.fit("y ~ t + (1 | unit)", visits(), correlation=copy)
