"""Gross errors among normal ones, which no t describes: Huber's correction, and the note."""

import numpy as np
import pandas as pd
import pytest

import tlmm
from tlmm import IndependentT, Normal, StudentT

NOTE = "too small. Look for gross errors"


def panel(subjects, rows, law, seed=0, of_subjects=False):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(range(subjects), rows)})
    count = subjects if of_subjects else len(data)
    stretch = {
        "gross": np.where(np.arange(count) % 19 == 0, 1000, 1),
        "t": rng.gamma(1.5, 1 / 1.5, count) ** -0.5,
    }[law]
    errors, effects = rng.normal(size=len(data)), 2 * rng.normal(size=subjects)[data["id"]]
    y = stretch[data["id"]] * (effects + errors) if of_subjects else effects + stretch * errors
    return data.assign(y=y, within=data.index % 2, between=data["id"] % 2)


def widening(formula, data, **options):
    fit = tlmm.fit(formula, data, IndependentT(), **options)
    return fit.bse / fit.update(cov_type="observed", df_method="auto").bse, fit


def test_a_regression_has_the_sandwich_variance_of_its_m_estimate():
    data = panel(1, 2000, "gross")
    fit = tlmm.fit("y ~ 1", data, IndependentT())
    nu, scale = np.ravel(fit.nu)[0], np.sqrt(np.ravel(fit.error_scale)[0])
    z = (data["y"] - fit.params["Intercept"]) / scale
    psi = (nu + 1) * z / (nu + z**2)
    slope = (nu + 1) * (nu - z**2) / (nu + z**2) ** 2
    sandwich = scale * np.sqrt((psi**2).sum()) / slope.sum()
    assert fit.bse["Intercept"] == pytest.approx(sandwich, rel=1e-3)
    assert sandwich > 1.2 * fit.update(cov_type="observed").bse["Intercept"]


@pytest.mark.parametrize(
    "options", [{}, {"reml": True}, {"reml": True, "df_method": "kenward-roger"}]
)
def test_a_contrast_within_subjects_is_widened_and_one_between_them_hardly(options):
    ratios, fit = widening("y ~ within + between + (1 | id)", panel(60, 20, "gross"), **options)
    assert 1.15 < ratios["within"] < 1.35
    assert ratios["between"] == pytest.approx(1, abs=0.02)
    assert "Huber's correction" in str(fit.summary())
    assert NOTE not in " ".join(str(fit.summary()).split())


def test_crossed_effects_are_widened_too():
    data = panel(20, 20, "gross").assign(item=lambda d: d.index % 20)
    data["x"] = (data["id"] + data["item"]) % 2
    ratios, _ = widening("y ~ x + (1 | id) + (1 | item)", data)
    assert 1.1 < ratios["x"] < 1.35


@pytest.mark.parametrize("seed", range(3))
def test_errors_that_are_t_are_hardly_widened(seed):
    ratios, _ = widening("y ~ within + (1 | id)", panel(50, 20, "t", seed))
    assert ratios["within"] == pytest.approx(1, abs=0.02)


def summary_of(data, family, **options):
    fit = tlmm.fit("y ~ within + (1 | id)", data, family, **options)
    return " ".join(str(fit.summary()).split())


def test_the_summary_of_a_t_on_subjects_says_so_and_its_advice_works():
    data = panel(200, 4, "gross", of_subjects=True)
    assert f"{NOTE} in diagnostics(), or use cov_type='cr2'." in summary_of(data, StudentT())
    assert NOTE not in summary_of(data, StudentT(), cov_type="cr2")
    assert NOTE not in summary_of(data, Normal())
    assert NOTE not in summary_of(panel(200, 4, "t", of_subjects=True), StudentT())


def test_the_summary_of_a_censored_fit_says_so_without_the_sandwich():
    for law, is_noted in (("gross", True), ("t", False)):
        data = panel(20, 20, law).assign(low=lambda d: d["y"].between(-2, -1.8))
        data.loc[data["low"], "y"] = -1.8
        text = summary_of(data, IndependentT(), censored=tlmm.Censored(below="low"))
        assert (f"{NOTE} in diagnostics()." in text) == is_noted
