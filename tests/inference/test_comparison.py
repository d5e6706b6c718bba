import numpy as np
import pytest
from pytest import approx
from scipy.stats import chi2

import tlmm
from tests.support import GROWTH, by_ml, said, visits

NORMAL = tlmm.Normal()
LEVELS = "distance ~ age*Sex + (1 | Subject)"


def test_nu_on_its_boundary(normal_fit, orthodont):
    """Pinheiro, Liu and Wu (2001) print the plain chi-square's 0.022."""
    family = tlmm.StudentT({"Male": None, "Female": np.inf}, by="Sex")
    test = tlmm.lrt(normal_fit, by_ml(GROWTH, orthodont, family, variance_by="Sex"))
    assert test.df == 1 and test.pvalue_chi2 == approx(0.022, abs=5e-4)
    assert test.pvalue == approx(test.pvalue_chi2 / 2) and "nu[Male]" in test.method


def test_two_boundaries(normal_fit, t_fit):
    test = tlmm.lrt(normal_fit, t_fit)
    assert test.pvalue == approx(chi2.sf(test.statistic, 1) / 2 + chi2.sf(test.statistic, 2) / 4)


def test_a_new_slope(orthodont):
    test = tlmm.lrt(tlmm.fit(LEVELS, orthodont, NORMAL), tlmm.fit(GROWTH, orthodont, NORMAL))
    assert test.df == 2 and test.pvalue == approx(chi2.sf(test.statistic, [1, 2]).mean())
    assert "Subject[age]" in test.method


def test_fixed_effects_on_shuffled_rows(orthodont):
    smaller = tlmm.fit("distance ~ age + (1 | Subject)", orthodont.sample(frac=1, random_state=0))
    test = tlmm.lrt(smaller, tlmm.fit(LEVELS, orthodont))
    assert test.df == 2 and test.pvalue == test.pvalue_chi2 == approx(chi2.sf(test.statistic, 2))


def test_bootstrap_agrees_with_the_chi_square(orthodont):
    fits = [
        tlmm.fit(f"distance ~ age{sign}Sex + (1 | Subject)", orthodont[60:], NORMAL)
        for sign in "+*"
    ]
    test = tlmm.lrt(*fits, bootstrap=200)
    assert test.pvalue == approx(test.pvalue_chi2, abs=0.1) and "200 replicates" in test.method


@pytest.mark.parametrize("compare", [tlmm.lrt, lambda *fits: tlmm.compare(fits)])
def test_refusals(orthodont, compare):
    def fit(formula=LEVELS, data=orthodont, **options):
        return by_ml(formula, data, NORMAL, **options)

    for pair, message in [
        ((fit(data=orthodont[1:]), fit()), "different rows"),
        ((fit(data=orthodont[1:]), fit(data=orthodont[:-1])), "different rows"),
        ((fit(LEVELS.replace("distance", "log(distance)")), fit()), "responses"),
        ((fit(reml=True), fit(GROWTH)), "reml=True, and the other is not"),
        (
            (fit("distance ~ age + (1 | Subject)", reml=True), fit(reml=True)),
            "different fixed effects",
        ),
        (
            (fit(LEVELS.replace("age", "I(age/2)"), reml=True), fit(GROWTH, reml=True)),
            "coded differently",
        ),
        ((fit(prior=tlmm.Prior()), fit()), "posterior mode"),
    ]:
        with pytest.raises(tlmm.ModelError, match=message):
            compare(*pair)


def test_doubts(orthodont, t_fit, normal_fit):
    with pytest.raises(tlmm.ModelError, match="smaller first"):
        tlmm.lrt(t_fit, normal_fit)
    with pytest.warns(tlmm.TlmmWarning, match="no p-value"):
        assert np.isnan(tlmm.lrt(t_fit, t_fit).pvalue)
    with pytest.warns(tlmm.TlmmWarning, match="fixed effects"):
        tlmm.lrt(
            tlmm.fit("distance ~ log(age) + (1 | Subject)", orthodont), tlmm.fit(LEVELS, orthodont)
        )
    with pytest.warns(tlmm.TlmmWarning, match="family"):
        tlmm.lrt(tlmm.fit(LEVELS, orthodont), normal_fit)


def test_what_unstructured_errors_and_other_knots_cover(orthodont):
    data = orthodont.assign(trio=np.arange(108) // 12)
    free = tlmm.fit(
        "distance ~ age", data, NORMAL, groups="Subject", correlation=tlmm.Unstructured(time="age")
    )
    assert tlmm.lrt(tlmm.fit("distance ~ age + (age | Subject)", data, NORMAL), free).df == 6
    with pytest.warns(tlmm.TlmmWarning, match="random effects"):
        tlmm.lrt(tlmm.fit("distance ~ age + (1 | trio/Subject)", data, NORMAL), free)
    with pytest.warns(tlmm.TlmmWarning, match="smooths"):
        tlmm.lrt(
            *(
                tlmm.fit(f"distance ~ {terms}", data, NORMAL)
                for terms in ("s(age, k=1)", "s(age, k=2) + Sex")
            )
        )


def test_compare(normal_fit, t_fit):
    table = tlmm.compare({"Normal": normal_fit, "t": t_fit})
    assert table.loc["t", "aic"] == approx(22 - 2 * t_fit.llf) and table.loc["t", "delta_aic"] == 0
    assert table.loc["Normal", "bic"] == approx(9 * np.log(108) - 2 * normal_fit.llf)
    assert table.loc["Normal", "bic_subjects"] == approx(9 * np.log(27) - 2 * normal_fit.llf)


def test_a_structure_does_not_contain_an_intercept_beside_t_errors(orthodont):
    smaller = tlmm.fit(LEVELS, orthodont, tlmm.IndependentT(3))
    options = {"groups": "Subject", "correlation": tlmm.Unstructured("age")}
    larger = tlmm.fit("distance ~ age*Sex", orthodont, tlmm.IndependentT(), **options)
    assert "may not be nested" in said(lambda: tlmm.lrt(smaller, larger))[1]
    assert not said(lambda: tlmm.lrt(smaller.update(family=NORMAL), larger))[1]


def test_a_grouping_is_known_by_its_rows_and_not_by_its_name():
    data = visits()
    smaller = by_ml("y ~ t + (1 | id)", data, NORMAL)
    test = tlmm.lrt(smaller, smaller.update("y ~ t + (1 | site/id)"))
    assert test.method.endswith("the boundary of the scale of site[Intercept]")


def test_the_gap_of_a_bound_is_not_blamed_on_the_search():
    data = visits().assign(item=lambda frame: np.arange(len(frame)) % 7)
    smaller = tlmm.fit("y ~ t + (1 | id)", data, tlmm.IndependentT(3))
    larger, _ = said(lambda: smaller.update(". ~ . + (1 | item)"))
    with pytest.warns(tlmm.TlmmWarning, match="less than the bound's gap"):
        assert tlmm.lrt(smaller, larger).statistic == 0


def test_different_responses_are_not_called_missing_rows():
    data = visits(gaps=0)
    with pytest.raises(tlmm.ModelError, match=r"different responses \(y \+ y2 and y\)"):
        tlmm.compare([tlmm.fit(f"{left} ~ t", data, NORMAL) for left in ("y + y2", "y")])
