"""The code in the README, the manual and the docstrings runs, and prints what they show."""

import doctest
import importlib
import pkgutil
import re
import runpy
import sys
import warnings
from pathlib import Path

import pytest
from matplotlib import pyplot

import tlmm
from tlmm.likelihood import support

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]
NUMBER = re.compile(r"-?\d+(?:\.(\d+))?")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TLMM_DATA", str(tmp_path))
    yield
    pyplot.close("all")


def assert_shows(shown, printed, counts=False):
    """The same words, and the same numbers but for one unit in the last digit.

    With `counts`, whole numbers are iterations, which may vary by 15% with the platform.
    """
    assert NUMBER.sub("#", shown).split() == NUMBER.sub("#", printed).split()
    for old, new in zip(NUMBER.finditer(shown), NUMBER.finditer(printed), strict=True):
        decimals = len(old[1] or "")
        slack = 0.15 if counts and not decimals else 0
        assert float(new[0]) == pytest.approx(float(old[0]), rel=slack, abs=1.01 * 10.0**-decimals)


def test_only_counts_have_slack():
    assert_shows("ecme 100 -183.52", "ecme 110 -183.53", counts=True)
    with pytest.raises(AssertionError):
        assert_shows("ecme 100 -183.52", "ecme 100 -183.55", counts=True)
    with pytest.raises(AssertionError):
        assert_shows("ecme 100 -183.52", "ecme 110 -183.52")


@pytest.mark.filterwarnings("ignore", "always::tlmm.TlmmWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, capsys):
    """A page must show any warning that its code gives."""
    names = {}
    for code, shown in re.findall(
        r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", page.read_text(), re.DOTALL
    ):
        with warnings.catch_warnings(record=True) as caught:
            exec(code, names)
        warned = [f"{one.category.__name__}: {one.message}" for one in caught]
        printed = "\n".join([*warned, capsys.readouterr().out])
        if shown or warned:
            assert_shows(shown, printed)


@pytest.mark.parametrize(
    "page", sorted(ROOT.glob("docs/examples/*.md")), ids=lambda page: page.stem
)
def test_replication(page, capsys, monkeypatch):
    monkeypatch.syspath_prepend(page.parent)
    monkeypatch.setattr(sys, "argv", [page.stem])
    runpy.run_path(str(page.with_suffix(".py")))
    printed = {
        table.splitlines()[0]: table for table in capsys.readouterr().out.strip().split("\n\n")
    }
    blocks = re.findall(r"```text\n(.*?)```", page.read_text(), re.DOTALL)
    for shown in "\n".join(blocks).split("\n\n"):
        title = shown.splitlines()[0]
        assert_shows(shown, printed[title], counts="iterations" in shown.lower())


def test_the_paths_in_the_architecture_and_the_reference_exist():
    paths = re.findall(r"`(tlmm(?:\.\w+)+)", (ROOT / "docs/architecture.md").read_text())
    paths += re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert paths
    for path in paths:
        pkgutil.resolve_name(path)  # it raises if there is no such module or member


def test_the_table_of_families_is_what_the_forms_declare():
    forms = [form for form in vars(support).values() if isinstance(form, support.Support)]
    lines = [
        "| | " + " | ".join(form.families for form in forms) + " |",
        "|---|" + ":-:|" * len(forms),
    ]
    for feature in support.Feature:
        marks = ["yes" if form.offers(feature) else "no" for form in forms]
        lines.append("| " + " | ".join([feature.value, *marks]) + " |")
    table = "\n".join(lines)
    assert table in (ROOT / "docs/families.md").read_text(), f"The table should be:\n{table}"


def test_the_readmes_figure_can_be_drawn(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs/examples")
    monkeypatch.setattr(sys, "argv", ["robust"])
    runpy.run_path(str(ROOT / "docs/examples/robust.py"))
    assert Path("figures/robust.png").exists()


def test_the_readmes_example(capsys):
    runpy.run_path(str(ROOT / "docs/examples/orthodont.py"))
    assert "-200.403" in capsys.readouterr().out


def test_docstrings(monkeypatch):
    monkeypatch.setitem(pyplot.rcParams, "figure.max_open_warning", 0)
    modules = [
        importlib.import_module(found.name)
        for found in pkgutil.walk_packages(tlmm.__path__, "tlmm.")
    ]
    results = [doctest.testmod(module, extraglobs={"tlmm": tlmm}) for module in modules]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)


def test_ci_runs_the_readmes_test_command():
    command = next(
        line for line in (ROOT / "README.md").read_text().splitlines() if "pytest" in line
    )
    assert command in (ROOT / ".ci/run").read_text()
