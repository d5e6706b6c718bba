"""Factors that are crossed only within a larger one leave independent subjects."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tlmm
from tests.models import DATA, NORMAL
from tests.support import by_ml, said
from tlmm.design import grouping
from tlmm.design.checks import size_limits

INNER = "y ~ t + x + (1 | unit) + (1 | id:phase)"
FORMULA = INNER + " + (1 | id)"


@pytest.fixture(scope="module")
def fit():
    return tlmm.fit(FORMULA, DATA)


def test_ham_agrees_with_lme4():
    """The log-likelihood is that of lme4 1.1-31's lmer, with REML = FALSE."""
    formula = (
        "Informed.liking ~ Product*Information + (1 | Consumer) + (1 | Product:Consumer)"
        " + (1 | Information:Consumer)"
    )
    fit = by_ml(formula, tlmm.datasets.load("ham"), NORMAL)
    assert_allclose(fit.llf, -1347.12145824, atol=1e-6)
    assert "crossed within Consumer (81)" in str(fit.summary())


def test_each_subject_has_a_weight_by_default(fit):
    assert isinstance(fit.model.family, tlmm.StudentT)
    assert fit.diagnostics().sort_index().index.tolist() == list(range(14))


def test_groups_names_a_subject_that_has_no_term():
    assert isinstance(tlmm.Model(INNER, DATA).family, tlmm.IndependentT)
    fit = tlmm.fit(INNER, DATA, groups="id")
    assert isinstance(fit.model.family, tlmm.StudentT)
    assert "crossed within id (14)" in str(fit.summary())
    with pytest.raises(tlmm.ModelError, match="has no effect"):
        tlmm.Model(FORMULA, DATA, groups="rater")


@pytest.mark.filterwarnings("ignore:.*variational bound is poor")
@pytest.mark.parametrize("family", [NORMAL, tlmm.IndependentT(5)])
def test_subjects_with_too_many_levels_are_solved_whole_to_the_same_fit(family, monkeypatch):
    new = DATA[:6].assign(phase=["early", "late", "next"] * 2, id=[0, 1, 2, 3, 99, 99])
    new["unit"] = new["id"].astype(str) + new["side"]
    blocked = tlmm.fit(FORMULA, DATA, family)
    monkeypatch.setattr(grouping, "MOST_CROSSED_LEVELS", 2)
    whole = tlmm.fit(FORMULA, DATA, family)
    assert (blocked.n_groups, whole.n_groups) == (14, 28)
    assert_allclose(blocked.llf, whole.llf, atol=1e-6)
    assert_allclose(blocked.bse, whole.bse, rtol=1e-4)
    predictions = [
        each.predict(new, interval="prediction", new_subjects=True) for each in (blocked, whole)
    ]
    assert_allclose(*predictions, atol=1e-3)


def test_a_subject_drawn_twice_counts_as_two(fit):
    draws = fit.bootstrap(2, kind="subject", seed=0, n_jobs=1, progress=False)
    for seed, sample in zip(np.random.SeedSequence(0).spawn(2), draws.samples.values, strict=True):
        chosen = np.random.default_rng(seed).integers(14, size=14)
        copies = [DATA[DATA["id"] == old].assign(id=new) for new, old in enumerate(chosen)]
        drawn = pd.concat(copies, ignore_index=True)
        drawn["unit"] = drawn["id"].astype(str) + drawn["side"]
        again, _ = said(partial(tlmm.fit, FORMULA, drawn, tlmm.StudentT()))
        assert len(set(chosen)) < 14
        assert_allclose(sample[:3], again.params, rtol=1e-3)


def test_influence_goes_by_subject(fit):
    assert fit.influence().sort_index().index.tolist() == list(range(14))


def test_the_sandwich_goes_by_subject():
    fit = by_ml(FORMULA, DATA, NORMAL, cov_type="sandwich")
    V = fit.error_scale * np.eye(len(DATA))
    for name, scale in fit.random_scale.items():
        level = DATA.groupby(name.split(":")).ngroup().to_numpy()
        V += scale.iloc[0, 0] * (level[:, None] == level)
    X = DATA.assign(one=1.0)[["one", "t", "x"]].to_numpy()
    weighted = np.linalg.solve(V, X)
    scores = pd.DataFrame(weighted * fit.residuals("marginal").to_numpy()[:, None])
    influence = scores.groupby(DATA["id"].to_numpy()).sum() @ np.linalg.inv(X.T @ weighted)
    assert_allclose(fit.cov_params(), influence.T @ influence, rtol=1e-5)


def test_a_level_cannot_move_to_another_subject(fit):
    with pytest.raises(tlmm.DataError, match="belonged to another id"):
        fit.predict(DATA[DATA["id"] == 0].assign(id=1))


def test_blocks_that_would_fill_the_memory_are_refused(monkeypatch):
    monkeypatch.setattr(size_limits, "MOST_WORK", 2000)
    with pytest.raises(tlmm.ModelError, match="crossed within subjects need"):
        tlmm.Model("y ~ 1 + (1 | id:t) + (1 | id:rater) + (1 | id)", DATA)
