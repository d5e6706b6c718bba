"""Tails that are too heavy for few, large or tied subjects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tlmm
from tests.support import BLOCKS, blocks, said
from tlmm.likelihood.guard import subject_spikes

FAMILIES = [tlmm.StudentT(), tlmm.Slash(), tlmm.ContaminatedNormal()]


def floor_in(subjects):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(40), 8), "t": np.tile(range(8), 40)})
    y = 5 + rng.normal(size=40)[data["id"]] + rng.normal(size=320)
    return data.assign(y=np.where(data["id"] < subjects, 0, y))


def critical(formula, data, reml=False):
    problem = tlmm.Model(formula, data, tlmm.StudentT())._design.problem
    return subject_spikes.limit(problem, reml).critical


def test_the_critical_nu_counts_the_values_that_can_be_matched():
    assert critical(BLOCKS, blocks()) == pytest.approx(20 / 3)
    assert critical(BLOCKS, pd.concat([blocks(), blocks(1)])) <= 0  # no block can be matched
    assert critical("y ~ t + (1 | id)", floor_in(16)) == pytest.approx(16 * 7 / 24 - 1)
    assert critical("y ~ t + (1 | id)", floor_in(0)) <= 0


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_one_wild_block_in_four_leads_to_no_spike_and_no_inflation(family, reml):
    data = blocks()
    data["y"] *= np.where(data["block"] == 0, 1.5, 1)
    fit, _ = said(lambda: tlmm.fit(BLOCKS, data, family, reml=reml, cov_type="expected"))
    normal = tlmm.fit(BLOCKS, data, tlmm.Normal(), reml=reml)
    assert fit.converged
    assert_allclose(fit.bse, normal.bse, rtol=0.35)


def test_reml_does_not_inflate_the_scale_where_no_subject_can_be_matched():
    data = pd.concat([blocks(), blocks(1)])
    fit, text = said(lambda: tlmm.fit(BLOCKS, data, tlmm.StudentT(), reml=True))
    assert "lower bound of 25" in text
    assert (fit.bse < 1.11 * fit.update(family=tlmm.Normal()).bse).all()


def test_a_fixed_nu_that_is_too_low_for_the_design_is_named():
    _, text = said(lambda: tlmm.fit(BLOCKS, blocks(), tlmm.StudentT(4), reml=True))
    assert "fixed at 4" in text and "IndependentT" in text


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_responses_that_never_change_do_not_collapse_the_error_scale(family):
    fit, text = said(lambda: tlmm.fit("y ~ t + (1 | id)", floor_in(16), family))
    assert fit.converged and fit.error_scale > 0.05
    assert "never changes" in text


def test_subjects_on_a_line_of_their_own_are_caught_when_the_search_falls_in():
    data = floor_in(0)
    data["y"] = np.where(data["id"] < 20, data["id"] + 0.5 * data["t"], data["y"])
    fit, text = said(lambda: tlmm.fit("y ~ t + (1 | id)", data, tlmm.StudentT()))
    assert fit.converged and fit.error_scale > 0.01 and "spike" in text


def test_t_regression_has_the_bound_of_a_t_on_each_row():
    rng, cell = np.random.default_rng(0), np.arange(60) // 2
    data = {"cell": cell, "y": cell + rng.standard_t(1, 60)}
    fit, text = said(lambda: tlmm.fit("y ~ C(cell)", data, tlmm.StudentT()))
    assert fit.nu == pytest.approx(3) and "lower bound of 3" in text


@pytest.mark.parametrize("name", ["ecm", "ecme", "px-em", "ecme-scoring", "ecme-marginal"])
def test_the_em_algorithms_keep_to_the_bound(name):
    model = tlmm.Model("y ~ t + (1 | id)", floor_in(16), tlmm.StudentT())
    (by_newton, _), (by_em, text) = (
        said(lambda: model.fit(reml=False)),
        said(lambda: model.fit(name)),
    )
    assert by_em.converged and "never changes" in text
    assert_allclose([by_em.nu, by_em.llf], [by_newton.nu, by_newton.llf], atol=1e-5)


@pytest.mark.parametrize("family", [None, tlmm.StudentT(), tlmm.IndependentT()])
@pytest.mark.parametrize("wild", [[19], [0, 7], [3, 11, 18]])
def test_wild_values_do_not_wreck_an_otherwise_exact_line(family, wild):
    data = pd.DataFrame({"x": np.arange(20.0)}).eval("y = 3 + 2 * x")
    data.loc[wild, "y"] += 300 * (1 + np.arange(len(wild)))
    fit, warned = said(lambda: tlmm.fit("y ~ x", data, family))
    assert_allclose(fit.params, [3, 2], atol=1e-3)
    assert not fit.converged
    assert f" {', '.join(map(str, wild))}. The estimates are that exact fit" in warned
    assert "exactly but for row" in str(fit.summary())
