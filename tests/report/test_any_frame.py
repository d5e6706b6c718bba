"""Whatever a fit returns makes a table, in any format and on any console."""

import io

import numpy as np
import pandas as pd
import pytest

import tlmm
from tests.support import SLEEP

NORMAL = tlmm.Normal()
RESULTS = {
    **{
        name: lambda fit, name=name: getattr(fit, name)()
        for name in (
            *("conf_int", "variance_components", "check", "anova_random", "variances", "icc"),
            *("r_squared", "diagnostics", "cov_params", "principal_components", "tidy"),
        )
    },
    **{
        name: lambda fit, name=name: getattr(fit, name)
        for name in ("params", "modes", "coef", "random_effects", "random_scale")
    },
    "influence": lambda fit: fit.influence("one-step"),
    "rows": lambda fit: fit.diagnostics(level="row").head(),
    "profile_nu": lambda fit: fit.profile_nu([3]),
    "contamination": lambda fit: fit.contamination(0, [5]),
    "predict": lambda fit: fit.predict(interval="prediction").head(),
    "simulate": lambda fit: fit.simulate(2, seed=0).head(),
    "compare": lambda fit: tlmm.compare([fit, fit.update(family=NORMAL)]),
}


@pytest.fixture(scope="module")
def fit():
    data = tlmm.datasets.load("orthodont").rename(columns={"Sex": "sex_f"})
    return tlmm.fit("log(distance) ~ C(age)*sex_f + (1 | Subject)", data, tlmm.StudentT())


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_makes_a_table_that_a_windows_console_can_print(fit, name):
    result = RESULTS[name](fit)
    table = tlmm.table(result, labels="plain")
    frame = result["Subject"] if isinstance(result, dict) else result
    assert len(table.to_frame()) == len(frame)
    assert table.as_latex().isascii() and "<table" in table.as_html()
    print(table, file=io.TextIOWrapper(io.BytesIO(), "cp1252"))


def test_the_cells_of_intervals_components_and_checks(fit):
    limits = fit.conf_int(0.1, parameters="Intercept")
    cell = tlmm.table(limits, digits=2).to_frame().loc["Intercept", "90% CI"]
    assert cell == "[{:.2f}, {:.2f}]".format(*limits.iloc[0])
    assert "not variances" in str(tlmm.table(fit.variance_components()))
    passed = tlmm.table(fit.check()).to_frame()["Passed"]
    assert (passed == "yes").tolist() == fit.check()["passed"].tolist()
    assert r"\ensuremath{\Delta}AIC" in tlmm.table(tlmm.compare([fit, fit])).as_latex()


@pytest.mark.parametrize(
    "frame_of",
    [
        lambda fit: fit.pairwise("age", by="sex_f"),
        lambda fit: fit.pairwise("age", scale="response"),
        lambda fit: fit.marginal_means("age", scale="response"),
        lambda fit: fit.marginal_means("age", by="sex_f", letters=True),
        lambda fit: fit.contrasts("age", "successive", by="sex_f", adjust="holm", across=True),
    ],
)
def test_rename_reaches_the_notes_and_the_headings(fit, frame_of):
    frame = frame_of(fit).copy()
    rename = {"sex_f": "Sex"} | ({"distance": "Gap"} if frame.columns.name else {})
    text = str(tlmm.table(frame, rename=rename))
    assert "sex_f" in " ".join(frame.attrs["tlmm"]["notes"])
    assert "Sex" in text and "sex_f" not in text and "distance" not in text and text.isascii()


def test_rename_leaves_a_word_that_is_not_the_variable(orthodont):
    fit = tlmm.fit("distance ~ C(age)*level", orthodont.rename(columns={"Sex": "level"}), NORMAL)
    table = tlmm.table(fit.pairwise("age", by="level"), rename={"level": "Sex"})
    assert "within each level of Sex" in " ".join(table.notes)


def test_a_frame_goes_to_parquet_whatever_the_type_of_alpha(fit):
    for frame in (fit.tidy(np.float32(0.05)), fit.pairwise("age", alpha=np.float32(0.05))):
        stored = pd.read_parquet(io.BytesIO(frame.to_parquet()))
        assert stored.attrs["tlmm"]["alpha"] == 0.05
        assert str(tlmm.table(stored)) == str(tlmm.table(frame))


def test_the_error_scale_stays_below_the_random_effects(sleep):
    fits = [tlmm.fit(one, sleep, NORMAL) for one in ("Reaction ~ Days + (1 | Subject)", SLEEP)]
    text = str(tlmm.table(fits))
    assert text.index("\nerror") > text.index("Subject[Days]")


def test_a_summary_frame_takes_a_visit_named_as_a_heading(orthodont):
    data = orthodont.assign(visit=orthodont["age"].map({8: "Base", 10: "SD", 12: "MD", 14: "SS"}))
    structure = tlmm.Unstructured("visit")
    fit = tlmm.fit("distance ~ Sex", data, NORMAL, groups="Subject", correlation=structure)
    assert {"SD", "SD (2)"} <= set(fit.summary().to_frame())


def test_every_greek_letter_is_written_for_pdflatex():
    codes = [*range(0x391, 0x3A2), *range(0x3A3, 0x3AA), *range(0x3B1, 0x3CA)]
    letters = list(map(chr, [*codes, 0x3D1, 0x3D2, 0x3D5, 0x3D6, 0x3F1, 0x3F5]))
    assert tlmm.table(pd.DataFrame({"estimate": 1.0}, index=letters)).as_latex().isascii()
