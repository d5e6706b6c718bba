"""`fit_many`, against single fits."""

import pickle

import joblib
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.stats.multitest import multipletests

import tlmm
from tests.support import said, two_arms

RIGHT = "group*t + center(x) + (1 | id)"
NAMES = ["plain", "tiny", "with gaps", "spread", "heaped"]


def expression():
    data, rng = two_arms(16, 4).drop(columns=["b", "e"]), np.random.default_rng(1)
    data["group"], data["x"] = np.array(list("abc"))[data["id"] % 3], rng.normal(size=64)
    data.loc[7, "x"] = np.nan
    for name in NAMES:
        data[name] = 20 + rng.normal(size=16)[data["id"]] + rng.standard_t(4, 64)
    data["tiny"] *= 1e-9
    data.loc[[1, 2, 30], "with gaps"] = np.nan
    data["spread"] += 3 * rng.normal(size=64) * (data["group"] == "a")
    data["heaped"] = data["heaped"].clip(lower=20)
    return data.set_axis(100 + data.index[::-1])


DATA = expression()


@pytest.mark.parametrize(
    ("left", "right", "options"),
    [
        (".", RIGHT, {}),
        ("log(.)", RIGHT, {"family": tlmm.Normal(), "df_method": "kenward-roger"}),
        ("I(. - t)", "t + offset(x) + (1 | id)", {"family": tlmm.IndependentT(), "reml": False}),
        ("scale(.)", "group", {"groups": "id", "correlation": tlmm.AR(1, "t"), "variance": "t"}),
        (".", "s(x, k=4) + group + (1 | id)", {"family": tlmm.Normal()}),
    ],
)
def test_each_result_is_that_of_the_single_fit(left, right, options):
    names = NAMES if left != "I(. - t)" else ["plain", "with gaps"]
    fits, _ = said(lambda: tlmm.fit_many(f"{left} ~ {right}", DATA, names, **options))
    for name in names:
        formula = f"{left.replace('.', f'`{name}`' if ' ' in name else name)} ~ {right}"
        single, warned = said(lambda formula=formula: tlmm.fit(formula, DATA, **options))
        for table in ("tidy", "anova"):
            found = getattr(fits, table)().loc[name].drop(columns="pvalue_adjusted")
            wanted = getattr(single, table)().astype(float)
            assert_frame_equal(found, wanted, check_names=False, rtol=2e-3, atol=0)
        status = fits.status.loc[name]
        assert status["nobs"] == single.nobs and status["warning"] == warned
        assert status["family"] == type(single.model.family).__name__
        again, _ = said(lambda name=name: fits[name])
        assert again.model.formula == formula and again.chosen == single.chosen
        assert_allclose(again.resid, single.resid, atol=1e-3 * single.resid.std())
        assert (
            again.resid.index.equals(single.resid.index) and again.resid.name == single.resid.name
        )


def test_the_choices_are_made_for_each_response():
    fits, _ = said(lambda: tlmm.fit_many(". ~ group + (1 | id)", DATA, NAMES))
    assert fits.status["family"].to_dict()["heaped"] == "Normal"
    assert fits["spread"].chosen["variance"] == "group" and "variance" not in fits["plain"].chosen


def test_a_fit_that_is_asked_for_can_do_all_that_a_single_one_can():
    fit = tlmm.fit_many("log(.) ~ t + (1 | id)", DATA, ["plain"])["plain"]
    single = tlmm.fit("log(plain) ~ t + (1 | id)", DATA)
    assert_allclose(fit.predict(DATA, scale="response"), single.predict(DATA, scale="response"))
    assert fit.update(". ~ . + group").llf == pytest.approx(single.update(". ~ . + group").llf)
    assert len(fit.diagnostics(level="group")) == 3


def test_a_bad_response_loses_nothing_else():
    data = DATA.assign(constant=1.0, empty=np.nan, words="high", negative=-DATA["plain"])
    bad = ["constant", "empty", "words", "negative"]
    with pytest.warns(tlmm.TlmmWarning, match="Of 6 responses, 4 could not be fitted") as caught:
        fits = tlmm.fit_many("log(.) ~ t + (1 | id)", data, [*bad, "plain", "spread"])
    assert len(caught) == 1 and fits.status["converged"].tolist() == [False] * 4 + [True] * 2
    assert all(name in fits.status.loc[name, "error"] for name in bad)
    good = tlmm.fit_many("log(.) ~ t + (1 | id)", data, ["plain", "spread"])
    assert_frame_equal(fits.tidy(), good.tidy())
    with pytest.raises(tlmm.DataError, match="constant"):
        fits["constant"]


def test_fits_that_do_not_converge_are_counted_and_left_out():
    with pytest.warns(tlmm.TlmmWarning, match="2 did not converge"):
        fits = tlmm.fit_many(". ~ t + (t | id)", DATA, NAMES[:2], maxiter=1)
    assert fits.tidy().empty and fits.anova().empty
    assert fits.status["warning"].str.contains("maxiter=1").all()


def test_the_adjustment_is_benjamini_and_hochbergs_within_each_term():
    fits, _ = said(lambda: tlmm.fit_many(". ~ group + t + (1 | id)", DATA, NAMES))
    for frame in (fits.tidy(), fits.anova()):
        for _, term in frame.groupby("term"):
            assert_allclose(
                term["pvalue_adjusted"], multipletests(term["pvalue"], method="fdr_bh")[1]
            )


def test_workers_and_kinds_of_frame_make_no_difference():
    from distributed import Client, LocalCluster

    def halved(values):
        return values / 2

    def run(data=DATA, **options):
        formula = "halved(.) ~ t + (1 | id)"
        assert halved(2) == 1  # the formula finds it among this function's variables
        return tlmm.fit_many(formula, data, NAMES[:3], family=tlmm.StudentT(), **options)

    wanted = run().tidy()
    assert_frame_equal(run(n_jobs=2).tidy(), wanted, check_exact=True)
    assert_frame_equal(run(pl.from_pandas(DATA)).tidy(), wanted)
    assert_frame_equal(pickle.loads(pickle.dumps(run())).tidy(), wanted)
    local = {"n_workers": 2, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**local) as cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        assert_frame_equal(run().tidy(), wanted, check_exact=True)


def test_columns_may_be_numbered_and_a_long_run_shows_progress(capsys):
    data = DATA.rename(columns={"plain": 0, "with gaps": 1})
    fits = tlmm.fit_many(". ~ t + (1 | id)", data, range(2), progress=True)
    assert "fit_many" in capsys.readouterr().err
    assert_allclose(fits[1].params, fits.tidy().loc[1, "estimate"])


@pytest.mark.parametrize(
    ("formula", "responses", "options", "words"),
    [
        ("plain ~ t", NAMES, {}, "needs a dot"),
        (". ~ t", ["plane"], {}, "Did you mean 'plain'"),
        (". ~ grop", NAMES, {}, "Did you mean 'group'"),
        (". ~ t", [], {}, "one or more"),
        (". ~ t", ["tiny", "tiny"], {}, "more than once"),
        (". + x ~ t", NAMES, {}, "one response"),
        ("log(. + bse) ~ t", NAMES, {}, "'bse'"),
        (". ~ t", NAMES, {"cov_type": "HC0"}, "cov_type"),
    ],
)
def test_an_error_in_the_call_is_raised(formula, responses, options, words):
    with pytest.raises(tlmm.TlmmError, match=words):
        tlmm.fit_many(formula, DATA, responses, **options)


def test_a_family_in_the_place_of_n_jobs_and_a_dot_on_the_right_are_named():
    with pytest.raises(tlmm.ModelError, match=r"n_jobs=Normal\(\).*by its name"):
        tlmm.fit_many(f". ~ {RIGHT}", DATA, ["plain"], tlmm.Normal())
    with pytest.raises(tlmm.FormulaError, match="name the terms on the right"):
        tlmm.fit_many(". ~ . + (1 | id)", DATA, ["plain"])
