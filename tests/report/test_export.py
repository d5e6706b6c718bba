import csv
import re
import shutil
import subprocess
import sys

import docx
import numpy as np
import pandas as pd
import pytest

import tlmm
from tlmm.report.labeller import TIMES

ODD = "=CO\u2082 10\u2079/L <b>&_%$ \u2265 5 \u00b5g\x07"


def make_reports():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(60), 10), "visit": np.tile(np.arange(10), 60)})
    data["arm"] = np.array(["Active", "Low dose", "Placebo"])[data["id"] % 3]
    data["y"] = 20 * (rng.normal(size=60)[data["id"]] + rng.standard_t(5, 600)) + 4 * data["visit"]
    mmrm = tlmm.fit(
        "y ~ arm * C(visit)",
        data,
        tlmm.Normal(),
        groups="id",
        correlation=tlmm.Unstructured("visit"),
    )
    small = tlmm.fit("y ~ arm * visit + (1 | id)", data)
    four = {f"Multivariate t, sensitivity analysis {k}": small for k in range(4)}
    return {
        "mmrm": mmrm.summary(),
        "long": tlmm.table([mmrm], labels="plain", stars=True, caption="Long", label="tab:a_b"),
        "four": tlmm.table(four, labels="plain", stars=True, pvalues=True, caption=ODD),
        "intervals": tlmm.table(four, "interval", {"arm": ODD, "visit": "W" * 50}),
        "pairs": tlmm.table(mmrm.pairwise("arm", by="visit"), labels="plain", stars=True),
        "anova": tlmm.table(mmrm.anova(), labels="plain", stars=True),
        "summary": small.summary(),
    }


@pytest.fixture(scope="module")
def reports():
    return make_reports()


@pytest.fixture(scope="module")
def fit():
    return tlmm.fit("distance ~ Sex * age + (age | Subject)", tlmm.datasets.load("orthodont"))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("is_long", [False, True])
def test_latex_fits_the_page_with_the_packages_it_names(reports, is_long, tmp_path):
    bodies = [report.as_latex() for report in reports.values()]
    chosen = [body for body in bodies if ("longtable" in body.splitlines()[0]) == is_long]
    assert chosen
    packages = "booktabs,longtable" if is_long else "booktabs"
    text = "\\clearpage\n".join(chosen)
    preamble = rf"\documentclass{{article}}\usepackage{{{packages}}}"
    (tmp_path / "t.tex").write_text(
        rf"{preamble}\begin{{document}}{text}\end{{document}}",
        encoding="utf-8",
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    log = done.stdout.decode(errors="replace")
    assert done.returncode == 0, log[-1000:]
    assert not re.findall("Overfull.*|Float too large.*", log)


def test_only_parameters_become_greek(fit):
    latex = tlmm.table([fit], rename={"age": "phi"}).as_latex()
    assert "\n\\ensuremath{\\nu} &" in latex and "\nphi &" in latex


def test_stars_and_pvalues_are_those_of_tidy(fit):
    p = fit.tidy()["pvalue"]["Sex[T.Female]:age"]
    table = tlmm.table({"t": fit}, stars=[2 * p, p / 2], pvalues=True, keep="Sex:age")
    cells = table.to_frame()["t"].tolist()
    assert cells[0] == f"{fit.params['Sex[T.Female]:age']:.3f}*" and cells[2] == f"p = {p:.4f}"


def test_rename_and_drop_reach_every_row(fit):
    rename = {"age": "Years", "Female": "Girl", "Subject": "Child"}
    text = str(tlmm.table([fit], rename=rename, labels="plain"))
    assert f"Sex: Girl{TIMES}Years" in text and "Child: Intercept, Years" in text
    assert "Groups: Child" in text
    rows = tlmm.table([fit], drop=["age", "BIC"]).to_frame().index.get_level_values("row")
    assert "AIC" in rows and not rows.str.contains("age|BIC").any()


def test_a_frame_keeps_its_level_and_notes(fit):
    frame = fit.pairwise("Sex", alpha=0.1)
    frame.attrs["tlmm"] = {"kind": "pairwise", "alpha": 0.1, "notes": ["A note."]}
    table = tlmm.table(frame, rename={"Male": "Boy"})
    assert table.to_frame().loc["Boy - Female", "Estimate"] == f"{frame['estimate'].iloc[0]:.3f}"
    assert str(table).startswith("Contrast") and "90% CI" in str(table) and "A note." in str(table)
    with pytest.raises(tlmm.ModelError, match=r"alpha=0\.1"):
        tlmm.table(frame, alpha=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "Age"}, "'age'"),
        ({"keep": "age", "drop": "age"}, "no estimates"),
        ({"stars": [5]}, "stars"),
        ({"label": "a"}, "caption"),
        ({"label": "a}", "caption": "A"}, "letters"),
    ],
)
def test_bad_options(fit, options, message):
    with pytest.raises(tlmm.ModelError, match=message):
        tlmm.table([fit], **options)


@pytest.mark.parametrize("suffix", ["tex", "html", "md", "csv", "txt"])
def test_saved_files_hold_the_estimates(fit, suffix, tmp_path):
    path = tmp_path / f"t.{suffix}"
    fit.summary().save(path)
    cell = fit.summary().to_frame().loc[("Fixed effects", "age"), "Estimate"]
    assert cell == f"{fit.params['age']:.3f}" and cell in path.read_text(encoding="utf-8")


def test_no_csv_cell_is_a_formula(fit, tmp_path):
    tlmm.table({"@a": fit}, rename={"age": " =1+1"}, stars=[0.5]).save(tmp_path / "t.csv")
    with open(tmp_path / "t.csv", encoding="utf-8-sig", newline="") as file:
        cells = [cell for row in csv.reader(file) for cell in row]
    assert "'@a" in cells and "' =1+1" in cells and f"{fit.llf:.2f}" in cells
    assert not [cell for cell in cells if re.fullmatch(r"-.*\*|\([\d.]+\)", cell)]


def test_word_keeps_text_as_text(fit, tmp_path):
    tlmm.table([fit], rename={"age": ODD}).save(tmp_path / "t.docx")
    labels = [
        row.cells[0].text.strip() for row in docx.Document(tmp_path / "t.docx").tables[0].rows
    ]
    assert ODD[:-1] in labels and "\u03bd" in labels


def test_saving_names_the_way_out(fit, tmp_path, monkeypatch):
    with pytest.raises(tlmm.ModelError, match=r"\.docx"):
        fit.summary().save(tmp_path / "t.pdf")
    monkeypatch.setitem(sys.modules, "docx", None)
    monkeypatch.delitem(sys.modules, "tlmm.report.formats.word", raising=False)
    monkeypatch.delattr("tlmm.report.formats.word", raising=False)
    with pytest.raises(ImportError, match=r"tlmm\[docx\]"):
        fit.summary().save(tmp_path / "t.docx")
