"""`power`, and the degrees of freedom at given values, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import tlmm

NORMAL = tlmm.Normal()


def grid(**sizes):
    index = pd.MultiIndex.from_product(map(range, sizes.values()), names=list(sizes))
    return index.to_frame(index=False)


def exact(shift, df, count=1, alpha=0.05):
    return stats.ncf.sf(stats.f.isf(alpha, count, df), count, df, shift)


def crossover(family=NORMAL, **values):
    design = grid(id=12, period=2)
    design["drug"] = np.where((design["id"] // 6 + design["period"]) % 2, "test", "reference")
    model = tlmm.Model("log(auc) ~ C(period) + drug + (1 | id)", design, family)
    return model.evaluate([5, 0, 1.25], random_scale=2, error_scale=1, **values)


def test_a_crossover_has_the_power_of_its_t_test():
    sizes = np.array([4, 6, 12, 30])
    found = crossover().power("drug", sizes)
    assert_allclose(found["df_den"], sizes - 2)
    assert_allclose(found["power"], exact(1.25**2 * sizes / 2, sizes - 2))
    assert crossover().tidy()["df"].iloc[-1] == pytest.approx(10)
    assert crossover().power("drug[T.test]")["power"][12] == pytest.approx(0.788, abs=1e-3)
    assert crossover(df_method="normal").power("drug")["power"][12] == pytest.approx(
        0.865, abs=1e-3
    )


def test_unequal_arms_stay_in_proportion_and_a_centre_keeps_its_meaning():
    design = grid(id=12, t=3).eval("dose = (id >= 6) * 1 + (id >= 9)")
    model = tlmm.Model("y ~ C(dose) + center(t) + (1 | id)", design, NORMAL)
    planned = model.evaluate([0, 1, 2, 0.3], random_scale=1, error_scale=3)
    sizes = np.array([8, 40])
    spread = np.cov([0, 0, 1, 2], ddof=0)
    assert_allclose(
        planned.power("C(dose)", sizes)["power"], exact(sizes * spread / 2, sizes - 3, 2)
    )
    within = planned.power("center(t)", sizes, alpha=0.01)["power"]
    assert_allclose(within, exact(0.3**2 * 2 * sizes / 3, 2 * sizes - 1, alpha=0.01))


def test_either_crossed_factor_can_be_counted():
    design = grid(person=10, item=8).eval("kind = item % 2")
    model = tlmm.Model("y ~ kind + (1 | person) + (1 | item)", design, NORMAL)
    planned = model.evaluate([0, 1], {"person": 1, "item": 0.25}, 1)
    assert planned.power("kind", 20, "item")["power"][20] == pytest.approx(exact(5 / 0.35, 18))
    assert planned.power("kind", 40, "person")["power"][40] == pytest.approx(exact(2 / 0.275, 6))
    assert planned.power("kind")["power"].item() == pytest.approx(exact(2 / 0.35, 6))
    with pytest.raises(tlmm.ModelError, match="groups=: 'item', 'person'"):
        planned.power("kind", 20)


@pytest.mark.parametrize("terms", ["(1 | school/room)", "(1 | school) + (1 | unique)"])
def test_nested_levels_are_repeated_with_their_outer_ones_or_within_them(terms):
    design = grid(school=6, room=2, pupil=5).eval("arm = school % 2")
    design["unique"] = 2 * design["school"] + design["room"]
    inner = "unique" if "unique" in terms else "school:room"
    model = tlmm.Model(f"y ~ arm + {terms}", design, NORMAL)
    planned = model.evaluate([0, 1], {"school": 0.1, inner: 0.2}, 1)
    assert planned.power("arm", 14)["power"][14] == pytest.approx(exact(3.5 / 0.3, 12))
    assert planned.power("arm", 24, inner)["power"][24] == pytest.approx(exact(1.5 / 0.2, 4))


def test_rows_are_counted_where_nothing_groups_them():
    model = tlmm.Model("y ~ arm", grid(arm=2, row=3), NORMAL)
    found = model.evaluate([0, 1], error_scale=1).power("arm", 34)["power"][34]
    assert found == pytest.approx(0.807, abs=1e-3)  # R: power.t.test(17, 1)


def test_a_pilot_fit_is_a_plan_at_its_estimates():
    data = tlmm.datasets.load("orthodont")
    fit = tlmm.fit("distance ~ age*Sex + (age | Subject)", data, variance_by="Sex")
    planned = fit.model.evaluate(fit.params, fit.random_scale, fit.error_scale, nu=fit.nu)
    found = fit.power("age:Sex", [10, 27, 60])
    assert_allclose(found, planned.power("age:Sex", [10, 27, 60]), rtol=1e-6)
    assert found["power"].is_monotonic_increasing
    assert "noncentral F" in str(tlmm.table(found))
    assert_allclose(
        fit.plot.power("age:Sex", [60, 10, 27]).lines[1].get_ydata().astype(float), found["power"]
    )
    pyplot.close()


def test_simulation_agrees_and_does_not_depend_on_the_workers():
    found = crossover().power("drug", [6], simulations=200)
    assert abs(found["power"][6] - exact(1.25**2 * 3, 4)) < 3 * found["monte_carlo_error"][6]
    planned = crossover(tlmm.StudentT(), nu=4)
    one, two = (planned.power("drug", 8, simulations=10, n_jobs=count) for count in (1, 2))
    assert one.equals(two)


def test_a_plan_gives_nothing_that_rests_on_a_response():
    planned = crossover()
    assert np.isnan(planned.llf) and planned.simulate(seed=1).shape == (24,)
    assert_allclose(planned.pairwise("drug")["estimate"], -1.25)
    for call in (planned.diagnostics, planned.predict, planned.plot, lambda: planned.resid):
        with pytest.raises(tlmm.ModelError, match="planned study"):
            call()
    pyplot.close("all")
    with pytest.raises(tlmm.DataError, match="'auc'"):
        planned.model.fit()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["drugs"], "Did you mean 'drug'"),
        (["drug", [1]], "some arm"),
        (["drug", [2.5]], "sizes=2.5"),
        (["drug", []], "sizes="),
        (["drug", 10**9], "past the limit"),
        (["drug", 12, "ID"], "Did you mean 'id'"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises(tlmm.ModelError, match=words):
        crossover().power(*arguments)


def test_plots_that_are_named_by_a_block_and_a_treatment_need_their_own_column():
    oats = tlmm.datasets.load("oats")
    fit = tlmm.fit("yield ~ nitro + Variety + (1 | Block/Variety)", oats, NORMAL)
    with pytest.raises(tlmm.ModelError, match="a column of their own"):
        fit.power("Variety", 36, groups="Block:Variety")
    oats = oats.assign(plot=oats["Block"].astype(str) + oats["Variety"].astype(str))
    fit = tlmm.fit("yield ~ nitro + Variety + (1 | plot:Block) + (1 | Block)", oats, NORMAL)
    # 36 plots, less 6 blocks and 2 contrasts of varieties.
    assert fit.power("Variety", 36.0, groups="plot:Block")["df_den"][36] == pytest.approx(28)


@pytest.mark.parametrize("effects", ["1", "age"])
@pytest.mark.parametrize("simulations", [0, 5])
def test_one_subject_in_each_arm_leaves_no_test(orthodont, effects, simulations):
    fit = tlmm.fit(f"distance ~ age*Sex + ({effects} | Subject)", orthodont, NORMAL)
    with pytest.raises(tlmm.ModelError, match="larger sizes"):
        fit.power("Sex", 2, simulations=simulations)


def test_an_interaction_may_be_named_in_either_order(normal_fit):
    assert normal_fit.power("Sex:age").equals(normal_fit.power("age:Sex"))
