import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import tlmm
from tests.support import BLOCKS, blocks, said
from tlmm.likelihood.integrated import adaptive_quadrature

WITHOUT_SUBJECTS = ["y ~ x + (1 | person) + (1 | item)", "y ~ s(x, k=5)"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    person, item = np.divmod(np.arange(48), 6)
    y = rng.normal(size=8)[person] + rng.normal(size=6)[item] + rng.standard_t(4, 48)
    return pd.DataFrame({"person": person, "item": item, "x": rng.normal(size=48), "y": y})


def first_line(fit):
    return str(fit.summary()).splitlines()[0]


@pytest.mark.parametrize("formula", WITHOUT_SUBJECTS)
def test_without_subjects_the_default_is_a_t_on_each_row(data, formula):
    fit = tlmm.fit(formula, data)
    explicit = tlmm.fit(formula, data, tlmm.IndependentT())
    assert fit.model.family == tlmm.IndependentT()
    assert fit.params.equals(explicit.params)
    assert "family=tlmm.IndependentT()" in str(fit.summary())
    assert "Chosen" not in str(explicit.summary())


def panel(subjects, rows, seed=0, wild=0.0):
    rng = np.random.default_rng(seed)
    who, t = np.divmod(np.arange(subjects * rows), rows)
    errors = rng.normal(size=len(t)) * np.where(rng.random(len(t)) < wild, 10, 1)
    y = rng.normal(size=subjects)[who] + errors
    return pd.DataFrame({"id": who, "t": t, "y": y, "z": rng.normal(size=len(t))})


@pytest.mark.parametrize(
    ("formula", "size", "reason"),
    [
        ("y ~ t + (1 | id)", (10, 19), None),
        ("y ~ t + (1 | id)", (9, 5), "only 9 subjects"),
        ("y ~ t + (1 | id)", (30, 20), "20 rows for each subject"),
        ("y ~ C(t) + (1 | id)", (12, 6), None),
        ("y ~ C(t) + (1 | id)", (12, 7), "only 12 subjects for 7 fixed effects"),
        ("y ~ t", (2, 4), None),
        ("y + z ~ t + (1 | id)", (9, 5), None),
    ],
)
def test_the_default_goes_by_the_number_and_size_of_the_subjects(formula, size, reason):
    fit, _ = said(lambda: tlmm.fit(formula, panel(*size), reml=True))
    assert fit.model.family == (tlmm.IndependentT() if reason else tlmm.StudentT())
    notes = " ".join(str(fit.summary()).split())
    assert f"as the design has {reason}" in notes if reason else "design has" not in notes


def test_rows_are_weighted_only_where_their_correlation_has_an_order():
    def family(structure):
        return tlmm.Model("y ~ t", panel(6, 5), groups="id", correlation=structure).family

    assert family(tlmm.AR(1, "t")) == family(tlmm.AnteDependence("t")) == tlmm.IndependentT()
    assert family(tlmm.CompoundSymmetry()) == family(tlmm.Unstructured("t")) == tlmm.StudentT()


def test_an_algorithm_for_subjects_keeps_student_t():
    model = tlmm.Model("y ~ t + (1 | id)", panel(8, 5))
    fit = model.fit("ecme")
    assert fit.model.family == tlmm.StudentT() and model.family == tlmm.IndependentT()
    assert fit.llf == pytest.approx(
        fit.update(family=tlmm.StudentT(), algorithm="auto", reml=False).llf
    )


def test_normal_blocks_get_about_the_normal_standard_errors_and_a_wild_plot_is_ignored():
    normal = tlmm.fit(BLOCKS, blocks(), tlmm.Normal(), reml=True)
    assert_allclose(tlmm.fit(BLOCKS, blocks(), reml=True).bse, normal.bse, rtol=0.1)
    wild = blocks().assign(y=lambda data: data["y"] + 100 * (data.index == 7))
    assert tlmm.fit(BLOCKS, wild, reml=True).bse.median() < 1.2 * normal.bse.median()


@pytest.mark.parametrize("family", [tlmm.StudentT(), tlmm.Slash()], ids=str)
@pytest.mark.parametrize("reml", [False, True])
def test_a_family_that_does_not_suit_is_fitted_and_names_the_one_that_does(family, reml):
    fit, text = said(lambda: tlmm.fit(BLOCKS, blocks(), family, reml=reml))
    assert fit.converged and text.count("family=tlmm.IndependentT()") == 1
    assert fit.update(family=tlmm.IndependentT(), reml=True).converged


def test_the_methods_of_a_default_fit_answer_as_those_of_student_t():
    oats = tlmm.datasets.load("oats")
    oats.loc[3, "yield"] = np.nan
    fit = tlmm.fit("yield ~ nitro + (1 | Block/Variety)", oats, reml=True)
    before = fit.update(family=tlmm.StudentT())
    assert fit.model.family == tlmm.IndependentT()
    methods = [
        "diagnostics(level='Block')",
        "influence()",
        "impute('draw')",
        "impute('scale')",
        "icc()",
    ]
    methods += ["variance_components()", "variances()", "r_squared()", "family_params"]
    methods += ["cov_effects()", "profile_nu([4])", "contamination(0, [5])"]
    for method in methods:
        new, old = (pd.DataFrame(eval(f"fit.{method}", {"fit": own})) for own in (fit, before))
        assert new.index.equals(old.index) and new.columns.equals(old.columns), method
    assert "Block" in fit.plot.weights(level="Block").get_xlabel()
    pyplot.close("all")
    assert len(fit.diagnostics()) == 71


def test_the_icc_of_a_default_fit_answers_where_the_errors_have_no_variance():
    data = panel(6, 30)
    data["y"] += np.random.default_rng(0).standard_cauchy(180)
    fit = tlmm.fit("y ~ t + (1 | id)", data, reml=True)
    assert fit.nu < 2 and 0 < fit.icc()["id"] < fit.icc(scales=True)["id"]


def test_lrt_gives_two_default_fits_one_family():
    data = panel(12, 7)
    smaller, larger = (tlmm.fit(f"y ~ {terms} + (1 | id)", data) for terms in ("t", "C(t)"))
    assert smaller.model.family != larger.model.family
    test = tlmm.lrt(smaller, larger)
    assert test.statistic == tlmm.lrt(smaller.update(family=tlmm.IndependentT()), larger).statistic
    assert "refitted" in test.method


def test_the_summary_says_when_the_outliers_are_rows():
    def is_advised(data):
        return "IndependentT" in str(tlmm.fit("y ~ t + (1 | id)", data).summary())

    def with_t_subjects(seed):
        weights = np.random.default_rng([seed, 1]).gamma(2, 0.5, 30)
        return panel(30, 5, seed).assign(y=lambda data: data["y"] / weights[data["id"]] ** 0.5)

    assert sum(is_advised(panel(30, 5, seed, wild=0.05)) for seed in range(20)) >= 17
    assert sum(is_advised(with_t_subjects(seed)) for seed in range(20)) <= 2
    fit = tlmm.fit("y ~ t + (1 | id)", panel(30, 5, wild=0.05))
    assert fit.update(family=tlmm.IndependentT()).aic < fit.aic - 10


def test_long_subjects_with_slopes_take_the_bound_which_is_then_all_but_exact(monkeypatch):
    data = panel(4, 200, wild=0.05).eval("y = y + z * (id % 2)")
    fit = tlmm.fit("y ~ z + (z | id)", data)
    monkeypatch.setattr(adaptive_quadrature, "_LONG_SUBJECT", 201)
    exact = fit.update(start=fit)
    assert fit.llf_is_bound and not exact.llf_is_bound
    assert fit.llf == pytest.approx(exact.llf, abs=2e-3)
