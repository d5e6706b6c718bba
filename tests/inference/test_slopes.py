import numpy as np
import pytest
from pytest import approx

import tlmm

SLEEP = tlmm.datasets.load("sleepstudy").assign(dose=lambda data: data["Days"] ** 5.0)


def fit(terms):
    return tlmm.fit(f"Reaction ~ {terms} + (1 | Subject)", SLEEP, tlmm.Normal())


def slopes(found, name, places):
    return found.marginal_slopes(name, by=name, at={name: places})["estimate"].to_numpy()


@pytest.mark.parametrize("hinge", ["I((Days > 2) * (Days - 2))", "pmax(Days - 2, 0)"])
def test_at_a_kink_the_slope_is_the_one_above(hinge):
    found = fit(f"Days + {hinge}")
    below, above = np.cumsum(found.params.to_numpy()[1:])
    with pytest.warns(tlmm.TlmmWarning, match="kink.*just above"):
        assert slopes(found, "Days", [1, 2]) == approx([below, above])
    assert slopes(found, "Days", [1.99]) == approx([below])


def test_a_symmetric_kink_and_a_turning_point():
    vee = fit("abs(Days - 4)")
    with pytest.warns(tlmm.TlmmWarning, match="kink"):
        assert slopes(vee, "Days", [4]) == approx(vee.params.iloc[1])
    assert slopes(fit("I((Days - 4)^2)"), "Days", [4]) == approx([0], abs=1e-8)


def test_a_skewed_covariate_with_zeros():
    found, doses = fit("log1p(dose)"), np.array([0, 0.01, 10, 50_000])
    assert slopes(found, "dose", doses) == approx(found.params.iloc[1] / (1 + doses), rel=1e-6)


def test_the_edge_of_a_formulas_domain():
    found = fit("Days + I(sqrt(Days)^5)")
    assert slopes(found, "Days", [0]) == approx(found.params["Days"], rel=1e-5)
    with pytest.raises(tlmm.ModelError, match="infinitely steep"):
        slopes(fit("sqrt(Days)"), "Days", [0])
