import tracemalloc
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tlmm
from tests.support import assert_same_fit

SLEEP = tlmm.datasets.load("sleepstudy").query("Days != 5")
FORMULA = "Reaction ~ Days + (1 | Subject)"
T = tlmm.StudentT()
LEVELS = [f"day {day}" for day in range(10)]


def fit(structure, data=SLEEP, formula=FORMULA, **options):
    return tlmm.fit(formula, data, correlation=structure, **options)


@pytest.mark.parametrize(
    ("time", "structure", "lag"),
    [
        (20 + 12 * SLEEP["Days"], tlmm.AR(1, time="time", step=12), "one lag is 12 units of time"),
        (
            pd.Categorical.from_codes(SLEEP["Days"], LEVELS, ordered=True),
            tlmm.AR(1, time="time"),
            "1 level of time",
        ),
        (
            pd.to_datetime(7 * SLEEP["Days"] + SLEEP["Subject"], unit="D"),
            tlmm.AR(1, time="time", step=7),
            "7 days",
        ),
        (SLEEP["Days"] * 1e-3 + 1e3, tlmm.CAR1(time="time"), "CAR1 within Subject"),
    ],
)
def test_lags_come_from_the_times(time, structure, lag):
    found = fit(structure, SLEEP.assign(time=time).sample(frac=1, random_state=0))
    assert_same_fit(found, fit(tlmm.AR(1, time="Days")), rtol=1e-4)
    assert lag in str(found.summary())


def test_a_visit_that_everybody_missed_is_a_gap():
    closed_up = fit(tlmm.AR(1, time="rank"), SLEEP.assign(rank=SLEEP["Days"].rank(method="dense")))
    whole = tlmm.datasets.load("sleepstudy")
    dropped = fit(
        tlmm.AR(1, time="Days"), whole.assign(Reaction=whole["Reaction"].mask(whole["Days"] == 5))
    )
    assert_same_fit(dropped, fit(tlmm.AR(1, time="Days")))
    assert abs(dropped.llf - closed_up.llf) > 0.1


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (SLEEP["Days"].clip(upper=8), "Subject 308 has a row at time = 8 more than once"),
        (SLEEP["Days"] + 0.5 * (SLEEP.index == 12), r"Subject 309.*2\.5.*CAR1\(time='time'\)"),
        ([LEVELS[day] for day in SLEEP["Days"]], "text.*Subject 308.*CAR1"),
    ],
)
def test_bad_times_name_the_subject(time, message):
    with pytest.raises(tlmm.DataError, match=message):
        fit(tlmm.AR(1, time="time"), SLEEP.assign(time=time))


def test_a_forgotten_step_gets_a_warning(orthodont):
    with pytest.warns(tlmm.TlmmWarning, match="step=2"):
        tlmm.Model("distance ~ age + (1 | Subject)", orthodont, correlation=tlmm.AR(1, time="age"))


def test_compound_symmetry_is_a_random_intercept():
    assert_same_fit(
        fit(tlmm.CompoundSymmetry(), formula="Reaction ~ Days", groups="Subject", family=T),
        fit(None, family=T),
        rtol=1e-4,
    )


def test_known_matrices_follow_the_rows_as_given():
    ar = fit(
        tlmm.AR(1, time="Days"),
        data := SLEEP.assign(Reaction=SLEEP["Reaction"].mask(SLEEP.index % 7 == 0)),
    )
    days = SLEEP["Days"].unique()
    matrix = ar.correlation_params["phi1"] ** np.abs(days - days[:, None])
    for given in (matrix, [matrix] * 18, dict.fromkeys(SLEEP["Subject"], matrix)):
        assert_same_fit(fit(tlmm.Known(given), data), ar, rtol=1e-4)
    for given, message in [
        (np.eye(3), "308 has 9 rows"),
        (-matrix, "positive definite"),
        ({308: matrix}, "309"),
    ]:
        with pytest.raises(tlmm.ModelError, match=message):
            fit(tlmm.Known(given))


@pytest.mark.parametrize(
    ("structure", "formula", "options", "message"),
    [
        (tlmm.CompoundSymmetry(), FORMULA, {}, "cannot be told apart"),
        (
            tlmm.Unstructured(time="Days"),
            "Reaction ~ (0 + Days | Subject)",
            {},
            "cannot be told apart",
        ),
        (
            tlmm.Unstructured(time="Days"),
            "Reaction ~ 1",
            {"groups": "Subject", "variance_by": "Days"},
            "variance_by",
        ),
        (tlmm.AR(1, time="Days"), "Reaction ~ 1", {}, "groups="),
        (tlmm.AR(12, time="Days"), FORMULA, {}, "spans 12 lags"),
        ("AR1", FORMULA, {}, "not valid"),
    ],
)
def test_structures_that_cannot_be_estimated(structure, formula, options, message):
    with pytest.raises(tlmm.ModelError, match=message):
        fit(structure, formula=formula, **options)


@dataclass
class Exponential:
    time: str

    def start(self, axis):
        return np.zeros(1)

    def matrix(self, theta, times, axis):
        return np.exp(-np.abs(times[:, :, None] - times[:, None, :]) / np.exp(theta[0]))

    def named(self, theta, axis):
        return {"range": np.exp(theta[0])}

    def unconstrain(self, values, axis):
        return np.log(values)


def test_a_structure_of_the_users_own():
    own, built_in = fit(Exponential("Days")), fit(tlmm.CAR1(time="Days"))
    assert_same_fit(own, built_in, rtol=1e-4)
    assert_allclose(
        np.exp(-1 / own.correlation_params["range"]), built_in.correlation_params["phi1"], rtol=1e-4
    )
    new = {"Days": [5, 12], "Subject": [308, 309]}
    assert_allclose(
        own.predict(new, interval="prediction"),
        built_in.predict(new, interval="prediction"),
        rtol=1e-4,
    )


def test_long_series_need_no_square_matrix():
    rng, (subject, time) = np.random.default_rng(0), np.divmod(np.arange(9000), 3000)
    data = pd.DataFrame({"id": subject, "t": time, "y": subject + rng.normal(size=9000)}).sample(
        frac=0.95, random_state=0
    )
    tracemalloc.start()
    found = tlmm.fit("y ~ 1 + (1 | id)", data, correlation=tlmm.AR(2, time="t"))
    se = found.variance_components().loc["phi2", "se"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000**2 / 2
    assert se == pytest.approx(len(data) ** -0.5, rel=0.05)
