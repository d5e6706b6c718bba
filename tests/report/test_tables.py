import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
from statsmodels.iolib.summary2 import summary_col

import tlmm
from tests.support import GROWTH
from tlmm.report.numbers import number

ODD = "<b>dosé_%&|\\ $x$ #1"


@pytest.fixture(scope="module")
def odd_fit():
    data = tlmm.datasets.load("orthodont").rename(columns={"age": ODD})
    return tlmm.fit(f"distance ~ `{ODD}` + (`{ODD}` | Subject)", data)


@pytest.fixture(params=["summary", "table"])
def report(request, odd_fit):
    return (
        odd_fit.summary()
        if request.param == "summary"
        else tlmm.table({ODD: odd_fit}, show="interval")
    )


def test_text_and_html_keep_names(report):
    assert ODD in report.as_text() and str(report) == report.as_text()
    page = ElementTree.parse(io.StringIO(report._repr_html_().replace("<br>", "<br/>")))
    assert ODD in [cell.text for cell in page.iter("td")] and not list(page.iter("b"))


def test_markdown_keeps_its_columns(report):
    for block in report.as_markdown().split("\n\n"):
        if block.startswith("|"):
            assert len({re.sub(r"\\.", "", line).count("|") for line in block.splitlines()}) == 1
    assert r"&lt;b&gt;dosé\_%&amp;\|\\ \$x\$ \#1" in report.as_markdown()


def test_latex_is_escaped(report):
    assert (
        r"\textless{}b\textgreater{}dosé\_\%\&\textbar{}\textbackslash{} \$x\$ \#1"
        in report.as_latex()
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(report, tmp_path):
    preamble = r"\documentclass{article}\usepackage{booktabs}"
    page = rf"{preamble}\begin{{document}}{report.as_latex()}\end{{document}}"
    (tmp_path / "page.tex").write_text(page, encoding="utf-8")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "page.tex"], cwd=tmp_path, capture_output=True, check=False
    )
    assert done.returncode == 0, done.stdout[-1000:]


def test_side_by_side(normal_fit, t_fit):
    text = str(
        tlmm.table({"Normal": normal_fit, "t": t_fit}, rename={"age": "Age (years)"}, digits=2)
    )
    assert re.search(r"Age \(years\) +0\.78 +0\.73\n +\(0\.097\) +\(0\.086\)", text)
    assert re.search(r"nu\[Female\] +inf\n", text) and re.search(
        r"Log-likelihood +-203\.02 +-200\.40", text
    )
    assert "Scales" in text and "not variances" in text
    assert "Variances" in str(tlmm.table([normal_fit])) and "Scales" not in str(
        normal_fit.summary()
    )
    with pytest.raises(tlmm.ModelError, match="'age'"):
        tlmm.table([t_fit], rename={"Age": "x"})


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (12.34567, "12.346"),
        (0.0012345, "0.00123"),
        (-3.21e-9, "-3.21e-09"),
        (0, "0"),
        (np.inf, "inf"),
    ],
)
def test_small_values_keep_their_digits(value, text):
    assert number(value) == text


def test_a_failed_fit_says_so_first(orthodont):
    with pytest.warns(tlmm.ConvergenceWarning):
        fit = tlmm.fit(GROWTH, orthodont, maxiter=1)
    for report in (fit.summary(), tlmm.table([fit])):
        for text in (report.as_text(), report.as_html(), report.as_latex(), report.as_markdown()):
            assert "did not converge" in text[:160]


def test_statsmodels_summary_col(normal_fit, t_fit):
    text = summary_col(
        [normal_fit, t_fit], stars=True, info_dict={"N": lambda fit: str(fit.nobs)}
    ).as_text()
    assert f"{t_fit.params['age']:.4f}***" in text and "(0.0863)" in text and "108" in text


def test_alpha_asks_for_intervals_at_its_level(odd_fit):
    text = tlmm.table(odd_fit, alpha=0.1).as_text()
    assert "90% Wald intervals" in text
    assert text == tlmm.table(odd_fit, show="interval", alpha=0.1).as_text()
    with pytest.raises(tlmm.ModelError, match="show='se' hides"):
        tlmm.table(odd_fit, show="se", alpha=0.1)
