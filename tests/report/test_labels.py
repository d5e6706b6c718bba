import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import tlmm
from tlmm.report.label_record import read_term
from tlmm.report.labeller import TIMES, Labeller, plain


@pytest.mark.parametrize(
    ("label", "text"),
    [
        ("arm[T.Placebo]:C(visit)[T.6]", f"Arm: Placebo{TIMES}Visit: 6"),
        ("C(arm, Treatment('a:b'))[T.10:30]", "Arm: 10:30"),
        ("band[T.(0, 5]]:pH", f"Band: (0, 5]{TIMES}pH"),
        ("dose [mg]", "Dose [mg]"),
        ("C(arm, Sum)[S.a]", "Arm: S.a"),
        ("log(body_mass)", "log(body_mass)"),
    ],
)
def test_plain(label, text):
    assert plain(label) == text


def test_names_are_replaced_whole_and_once():
    labeller = Labeller({"a": "b", "b": "a", ("g", 1): "Drug"})
    assert (
        labeller.term(read_term("a:log(b):ab:C(g)[T.1]:h[T.1]"))
        == "b:log(a):ab:C(g)[T.Drug]:h[T.1]"
    )


def orthodont(**columns):
    data = tlmm.datasets.load("orthodont")
    return data.assign(**{name: np.resize(own, len(data)) for name, own in columns.items()})


def rows(table):
    return [label for label in table.to_frame().index.get_level_values(-1) if label]


def fit(formula, data, **options):
    return tlmm.fit(f"{formula} + (1 | Subject)", data, tlmm.Normal(), **options)


@pytest.mark.parametrize("level", ["T. cruzi", "S.a", "a]:b", "10:30", "(0, 5]", "a - b", "x[1"])
@pytest.mark.parametrize("terms", ["0 + f", "f", "0 + C(f)", "age * f"])
def test_any_level_is_kept_whole(level, terms):
    result = fit(f"distance ~ {terms}", orthodont(f=["!first", level, level]))
    for given in (result.tidy(), [result]):
        assert f"F: {level}" in rows(tlmm.table(given, labels="plain"))
        assert "F: new" in rows(
            tlmm.table(given, labels="plain", keep=level, rename={level: "new"})
        )
    assert rows(tlmm.table(result.pairwise("f"), rename={("f", level): "new"})) == ["!first - new"]


def test_a_colon_in_a_columns_name_is_no_interaction():
    data = orthodont().rename(columns={"age": "ratio a:b", "Subject": "site:id"})
    result = tlmm.fit("distance ~ `ratio a:b` + (`ratio a:b` | `site:id`)", data, tlmm.Normal())
    for given in (result.tidy(), result.anova(), result.marginal_slopes("ratio a:b"), [result]):
        labels = rows(tlmm.table(given, labels="plain"))
        assert "Ratio a:b" in labels and TIMES not in "".join(labels)


def test_a_response_is_no_factor():
    data = orthodont(other=np.random.default_rng(0).normal(size=108))
    result = fit("distance + other ~ age * Sex", data)
    cells = tlmm.table([result], labels="plain", rename={"other": "Noise"}).to_frame()
    assert ("Fixed effects: Distance", "Intercept") in list(cells.index)
    assert ("Fixed effects: Noise", f"Age{TIMES}Sex: Female") in list(cells.index)
    assert ("Variances", "Error: Distance, Noise") in list(cells.index)
    assert rows(tlmm.table(result.anova(), labels="plain", keep="other"))[0] == "Age"
    assert rows(tlmm.table(result.anova(), keep="age:Sex")) == ["age:Sex", "age:Sex"]


def test_an_interaction_has_one_row_in_either_order():
    data = orthodont(half=[0, 0, 1, 1])
    fits = [
        tlmm.fit(f"distance ~ {terms} + (1 | {group})", data, tlmm.Normal())
        for terms, group in (("age*Sex", "Subject:half"), ("Sex*age", "half:Subject"))
    ]
    cells = tlmm.table(fits, rename={"Sex[T.Female]:age": "Gap"}).to_frame()
    assert cells.iloc[:, 0].tolist() == cells.iloc[:, 1].tolist()
    assert ("Fixed effects", "Gap") in list(cells.index)
    ax = fits[0].plot.coefficients(fits[1], keep="Sex[T.Female]:age", ax=Figure().add_subplot())
    one, other = (list(bars.lines[0].get_xdata()) for bars in ax.containers)
    assert one == pytest.approx(other) == [fits[0].params["age:Sex[T.Female]"]]


def test_a_name_that_is_also_a_heading():
    result = fit("distance ~ region", orthodont(region=["NW", "SE"]))
    cells = tlmm.table(result.marginal_means("region"), rename={"SE": "South-east"}).to_frame()
    assert "SE" in cells and "South-east" in cells.index
    assert "s.e." in tlmm.table(result.anova().assign(se=1), rename={"SE": "s.e."}).to_frame()


def test_columns_named_as_tlmm_names_its_own():
    data = orthodont(
        contrast=["high", "low"], response=["no", "no", "yes"], other=np.arange(7) ** 2
    )
    result = fit("distance + other ~ Sex + contrast + response", data)
    pairs = result.pairwise("Sex", by=["contrast", "response"])
    assert pairs.index.names == ["response_", "contrast", "response", "contrast_"]
    assert len(tlmm.table(pairs, keep="Male").to_frame()) == len(pairs.index.unique()) == 8


@pytest.mark.parametrize("dtype", ["int8", "Int64", "int64[pyarrow]"])
def test_integers_are_labelled_as_integers(dtype):
    result = fit("distance ~ arm", orthodont(arm=[0, 1]).astype({"arm": dtype}))
    assert result.pairwise("arm").index.tolist() == ["0 - 1"]
    assert rows(tlmm.table(result.marginal_means("arm", at={"arm": [0.5]}))) == ["0.5"]


def test_records_survive_a_file(tmp_path):
    result = fit("distance ~ 0 + f", orthodont(f=["S. aureus", "T. cruzi"]))
    result.tidy().to_parquet(tmp_path / "tidy.parquet")
    frame = pd.read_parquet(tmp_path / "tidy.parquet")
    assert rows(tlmm.table(frame, labels="plain")) == ["F: S. aureus", "F: T. cruzi"]


def test_means_are_in_reading_order_unless_they_were_sorted():
    data = orthodont(visit=["8y", "10y", "12y", "14y"])
    means = fit("distance ~ visit", data).marginal_means("visit")
    assert rows(tlmm.table(means)) == ["8y", "10y", "12y", "14y"]
    assert rows(tlmm.table(means.sort_values("estimate")[::-1])) == ["14y", "12y", "10y", "8y"]
