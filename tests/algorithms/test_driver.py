from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tlmm
from tests.hard_data import case, hard_model
from tests.support import (
    AS_PUBLISHED,
    GROWTH,
    SLEEP,
    assert_same_fit,
    by_ml,
    said,
    visits,
)


def test_an_unconverged_fit_says_so_first(orthodont):
    with pytest.warns(tlmm.ConvergenceWarning, match="maxiter=1"):
        fit = tlmm.fit(GROWTH, orthodont, maxiter=1)
    assert not fit.converged and fit.n_iter == 1
    assert str(fit.summary()).startswith("WARNING: the fit did not converge")
    assert "did not converge" in tlmm.table([fit]).as_latex()


def test_starts(t_fit, normal_fit):
    model = t_fit.model
    for start in (
        normal_fit,
        "pinheiro",
        "van-dyk",
        {"nu": 3, "params": {"age": 0}},
        {"random_scale": np.zeros((2, 2))},
    ):
        assert_same_fit(model.fit(start=start, **AS_PUBLISHED), t_fit, rtol=1e-4)
    assert model.fit(reml=False, start=t_fit).history[0] == pytest.approx(t_fit.llf, abs=1e-9)
    for start, message in [
        ({"sigma": 1}, "no 'sigma'"),
        ({"params": {"agee": 1}}, "Did you mean 'age'"),
        ("ols", "not valid"),
    ]:
        with pytest.raises(tlmm.ModelError, match=message):
            model.fit(start=start)


def test_restarts_are_seeded():
    first, second, other = (
        tlmm.fit("x1 + x2 ~ 1", tlmm.datasets.load("murray"), n_starts=6, seed=seed).modes
        for seed in (1, 1, 2)
    )
    pd.testing.assert_frame_equal(first, second)
    assert first["n_starts"].sum() == 6 and not first.equals(other)


def test_progress_bar(sleep, capsys):
    tlmm.fit(SLEEP, sleep, algorithm="ecme")
    assert not capsys.readouterr().err
    tlmm.fit(SLEEP, sleep, algorithm="ecme", progress=True)
    assert "ecme" in capsys.readouterr().err


class HalfNewton:
    name = "half Newton"

    def covers(self, objective):
        return objective.problem.tails.is_normal

    def iterate(self, objective, point, tol):
        while True:
            chart = objective.chart(point)
            gradient, hessian = objective.newton(chart)
            values, vectors = np.linalg.eigh(hessian)
            point = chart.move(vectors @ (gradient @ vectors / np.abs(values)) / 2)
            yield point


def test_an_algorithm_of_the_users_own(sleep):
    fit = by_ml(SLEEP, sleep, tlmm.Normal(), algorithm=HalfNewton())
    assert_same_fit(fit, by_ml(SLEEP, sleep, tlmm.Normal()), rtol=1e-4)
    assert fit.algorithm == "half Newton" and fit.n_iter > 10
    with pytest.raises(tlmm.ModelError, match="does not cover"):
        by_ml(SLEEP, sleep, algorithm=HalfNewton())


def test_an_outlier_of_a_million_standard_deviations(sleep):
    data = sleep.assign(Reaction=sleep["Reaction"] + 3e7 * (sleep.index == 44))
    fit = tlmm.fit(SLEEP, data, tlmm.StudentT(4))
    without = tlmm.fit(SLEEP, sleep[sleep["Subject"] != sleep["Subject"][44]], tlmm.StudentT(4))
    assert fit.converged
    assert_allclose(fit.params, without.params, atol=0.1 * without.bse.max())


@pytest.mark.parametrize("options", [{}, {"variance_by": "late"}])
def test_subjects_a_million_times_further_apart_than_their_errors(sleep, options):
    """The slope is then that of the fit with a fixed effect for each subject."""
    data = sleep.assign(
        y=sleep["Reaction"] + 3e7 * np.sin(sleep["Subject"]), late=sleep["Days"] > 4
    )
    fit = tlmm.fit("y ~ Days + (1 | Subject)", data, tlmm.Normal(), reml=True, **options)
    wanted = tlmm.fit("Reaction ~ Days + C(Subject)", data, tlmm.Normal(), reml=True, **options)
    assert fit.converged
    assert_allclose(fit.tidy().loc["Days"][:3], wanted.tidy().loc["Days"][:3], rtol=1e-3)


def test_a_large_problem_with_a_rare_level_starts_from_a_sample():
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(7000), 6)
    data = pd.DataFrame(
        {"id": subject, "x": rng.normal(size=42_000), "rare": np.isin(subject, [11, 12, 13])}
    )
    data["y"] = (
        data["x"]
        + (rng.normal(size=7000)[subject] + rng.normal(size=42_000))
        * rng.gamma(3, 1 / 3, 7000)[subject] ** -0.5
    )
    model = tlmm.Model("y ~ x + rare + (1 | id)", data, variance_by="rare")
    assert_same_fit(
        model.fit(reml=False), model.fit("px-em", start="pinheiro", tol=1e-8), rtol=2e-3
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0}, "tol=0"),
        ({"maxiter": 1.5}, "maxiter"),
        ({"n_starts": 0}, "n_starts"),
        ({"reml": "yes"}, "reml"),
        ({"cov_type": "HC0"}, "cov_type"),
        ({"df_method": "kr"}, "df_method"),
        ({"family": "t"}, "family"),
        ({"family": tlmm.Normal}, r"Normal\(\)"),
        ({"groups": "Days"}, "no effect"),
        ({"response_structure": "diagonal"}, "several responses"),
        ({"random_structure": "by-response"}, "nothing to act on"),
    ],
)
def test_every_option_takes_effect_or_raises(sleep, options, message):
    with pytest.raises(tlmm.ModelError, match=message):
        tlmm.fit(SLEEP, sleep, **options)


def test_an_unbounded_likelihood_is_named():
    data = visits(seed=3, subjects=10, times=4)
    with pytest.warns(tlmm.ConvergenceWarning, match="perfectly correlated"):
        correlation = tlmm.Unstructured(time="t")
        fit = tlmm.fit(
            "y ~ t + x + (t | id)",
            data,
            tlmm.Normal(),
            correlation=correlation,
            groups="unit",
            reml=True,
        )
    assert fit.singular and not fit.converged


def test_serial_correlation_does_not_swallow_a_huge_intercept():
    data, rng = visits(seed=1, subjects=20), np.random.default_rng(0)
    effects, errors = rng.normal(size=40)[data.groupby("unit").ngroup()], rng.normal(size=len(data))
    near, far = (
        tlmm.fit(
            "y ~ t + (1 | unit)",
            data.assign(y=size * effects + errors),
            tlmm.Normal(),
            correlation=tlmm.AR(1, "t"),
        )
        for size in (1e3, 1e7)
    )
    assert far.error_scale == pytest.approx(near.error_scale, rel=1e-3)


@pytest.mark.parametrize("seed", [14, 18, 98, 139])
def test_very_unequal_subjects_have_two_maxima(seed):
    """From the convergence study. The first search ends on the lower one."""
    rng, family = (
        np.random.default_rng([5, seed]),
        tlmm.Normal() if seed in (14, 98) else tlmm.StudentT(),
    )
    sizes = np.array([*rng.choice([1, 1, 2, 3, 8], 22), 40, 6])
    who, t = np.nonzero(np.arange(40) < sizes[:, None])
    effects = (rng.normal(size=(24, 2)) @ [[1.5, 0.2], [0, 0.4]])[who]
    noise = (effects[:, 0] + effects[:, 1] * t + rng.normal(size=len(t))) * rng.gamma(2.5, 0.4, 24)[
        who
    ] ** -0.5
    x = rng.normal(size=len(t))
    model = tlmm.Model(
        "y ~ t + x + (t | id)", {"id": who, "t": t, "x": x, "y": 5 + t + x + noise}, family
    )
    fit = model.fit(reml=False)
    assert len(fit.modes) == 2 and fit.llf == pytest.approx(
        model.fit(reml=False, n_starts=15).llf, abs=1e-6
    )
    assert "at least 2 maxima" in str(fit.summary())


def test_strong_correlation_does_not_hide_a_better_random_intercept():
    """The first search ends at phi = 0.99, and 0.13 below the maximum at phi = 0.70."""
    fit = hard_model("phi +-0.98", 5000, tlmm.IndependentT()).fit(reml=False)
    assert len(fit.modes) == 2 and fit.correlation_params["phi1"] < 0.8


def test_a_maximum_at_a_kink_counts_as_one():
    """The tails are normal here, and the linear kernel's best range is a distance between rows."""
    fit = hard_model("bounded kernel", 40014, tlmm.IndependentT()).fit(reml=False)
    normal = hard_model("bounded kernel", 40014, tlmm.Normal()).fit(reml=False)
    assert fit.converged and fit.llf == pytest.approx(normal.llf, abs=1e-5)


@pytest.mark.parametrize("family", [tlmm.Normal(), tlmm.IndependentT()])
def test_a_kink_does_not_make_the_range_look_precise(family):
    """Its curvature would give a hundredth of the standard error."""
    formula, data, options = case("bounded kernel", 40014)
    data = data.assign(y=data["y"] + np.sin(3.0 * data["id"]))
    fit = partial(tlmm.fit, f"{formula} + (1 | id)", data, correlation=options["correlation"])
    expected = fit(tlmm.Normal(), reml=False, cov_type="expected").variance_components()
    observed = fit(family, reml=False, cov_type="observed").variance_components()
    assert observed.loc["range", "se"] == pytest.approx(expected.loc["range", "se"], rel=0.2)


def test_a_weakly_determined_correlation_is_not_called_arbitrary():
    """At this lower maximum, the average information has a negative eigenvalue."""
    model = hard_model("5,000 rows, phi +-0.98", 40007, tlmm.IndependentT())
    fit = model.fit(reml=False, start="van-dyk")
    assert fit.correlation_params["phi1"] == pytest.approx(0.951, abs=0.001)
    assert (fit.variance_components()["status"] == "").all()


def test_an_orthogonal_design_needs_one_search_and_others_get_more():
    oats = tlmm.datasets.load("oats")
    fit = tlmm.fit("yield ~ nitro + (1 | Block/Variety)", oats, tlmm.Normal())
    assert fit.modes["n_starts"].tolist() == [1]
    assert_same_fit(fit, fit.update(n_starts=6))
    assert fit.update(data=oats.iloc[1:]).modes["n_starts"].sum() > 1
    assert fit.update(". ~ . + z", data=oats.assign(z=oats.index % 7)).modes["n_starts"].sum() > 1


@pytest.mark.filterwarnings("ignore:The skewed effects end at a sharp edge")
def test_skewed_effects_get_the_further_starts_of_unequal_subjects():
    """Those from the symmetric fit all end 1.4 below the maximum."""
    model = hard_model("unbalanced", 5010, tlmm.SkewT())
    assert model.fit().llf == pytest.approx(model.fit(n_starts=4, seed=5010).llf, abs=1e-6)
    assert len(model.fit().modes) > 1


@pytest.mark.parametrize(
    ("seed", "family"),
    [
        (5003, tlmm.IndependentT(skew=True)),
        (29002, tlmm.IndependentT()),
        (29012, tlmm.ContaminatedNormal()),
    ],
)
def test_a_random_start_does_not_deliver_the_spike_of_tied_scores(seed, family):
    fit, _ = said(lambda: hard_model("ties", seed, family).fit(reml=False))
    assert_same_fit(said(lambda: fit.update(n_starts=11, seed=seed))[0], fit, rtol=1e-2)


def test_a_step_that_overshoots_two_bounds_still_leads_uphill():
    """Holding both tails on their bounds, and solving for the rest, leads downhill here."""
    model = hard_model("Toeplitz", 20019, tlmm.IndependentT(skew=True))
    assert_same_fit(
        model.fit(reml=False), model.fit(reml=False, start={"family_params": [25, 90]}), rtol=1e-3
    )


def test_skewed_errors_with_a_light_tail_are_also_tried_with_two_heavy_ones():
    fit = hard_model("skewed", 20001, tlmm.IndependentT(skew=True)).fit(reml=False)
    assert len(fit.modes) == 2 and np.isfinite(fit.family_params).all()


def test_a_lesser_maximum_far_from_the_highest_is_counted_once():
    """The highest's quadrature grids are wrong out there, and would show a dip within it."""
    with pytest.warns(tlmm.TlmmWarning):
        modes = hard_model("censored", 40027, tlmm.IndependentT(skew=True)).fit(reml=False).modes
    assert modes["n_starts"].iloc[1:].max() > 1
    assert np.diff(np.sort(modes["objective"])).min() > 0.01


def test_the_history_ends_on_the_refined_integral():
    model = hard_model("contamination", 0, tlmm.IndependentT())
    again = model.fit(reml=False, start=model.fit(reml=False), tol=1e-4)
    assert again.history.iloc[-1] == pytest.approx(again.llf, abs=1e-8)


@pytest.mark.parametrize(
    ("kind", "seed", "family"),
    [
        ("variance formula", 29005, tlmm.Slash()),
        ("five subjects", 29007, tlmm.IndependentT()),
        ("outlying covariate", 29000, tlmm.IndependentT()),
        ("outlying covariate", 30022, tlmm.IndependentT()),
        ("outlying covariate", 30061, tlmm.IndependentT()),
        ("phi +-0.98", 40022, tlmm.IndependentT()),
        ("contamination", 29000, tlmm.IndependentT(skew=True)),
        ("ante-dependence", 29022, tlmm.Normal()),
        ("damped exponential", 29000, tlmm.Normal()),
        ("Toeplitz", 29113, tlmm.Normal()),
        ("spatial", 29028, tlmm.Normal()),
    ],
)
def test_the_default_search_finds_a_second_maximum_as_random_starts_do(kind, seed, family):
    model = hard_model(kind, seed, family)
    fit = model.fit(reml=False)
    assert len(fit.modes) > 1
    assert fit.llf == pytest.approx(model.fit(reml=False, n_starts=11, seed=seed).llf, abs=1e-4)
