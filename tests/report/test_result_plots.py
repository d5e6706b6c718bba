import io
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import stats

import tlmm
from tests.models import DATA, SPECS
from tlmm.report.ordering import reading_order
from tlmm.report.plots import drawing

WEEKS = ["Week 2", "Week 4", "Week 12"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(0)
    rows = [(f"P{k}", "AB"[k % 3 > 0], week) for k in range(24) for week in WEEKS]
    data = pd.DataFrame(rows, columns=["id", "arm", "visit"])
    data["y"] = np.exp(2 + 0.2 * (rng.normal(size=72) + np.repeat(rng.normal(size=24), 3)))
    return data


def texts(labels):
    return [label.get_text() for label in labels]


def limits(bars, axis):
    return np.array(bars.lines[2][0].get_segments())[:, :, axis]


@pytest.mark.parametrize(("scale", "quantity"), [("model", "Mean"), ("response", "Median y")])
def test_means_are_the_marginal_means_in_reading_order(trial, scale, quantity):
    fit = tlmm.fit("log(y) ~ arm*visit + (1 | id)", trial)
    ax = fit.plot.means("visit", by="arm", alpha=0.1, scale=scale)
    table = fit.marginal_means("visit", by="arm", alpha=0.1, scale=scale)
    assert texts(ax.get_xticklabels()) == WEEKS
    assert texts(ax.get_legend().get_texts()) == ["A", "B"]
    assert ax.get_ylabel().startswith(quantity) and "90%" in ax.get_ylabel()
    for arm, bars in zip("AB", ax.containers, strict=True):
        expected = table.loc[arm].loc[WEEKS]
        assert_allclose(bars.lines[0].get_ydata().astype(float), expected["estimate"])
        assert_allclose(limits(bars, 1), expected[["lower", "upper"]])


def test_means_take_weights_and_join_only_what_is_ordered(trial):
    fit = tlmm.fit("y ~ arm + visit + (1 | id)", trial)
    line = fit.plot.means("visit", weights="proportional").lines[0]
    expected = fit.marginal_means("visit", weights="proportional")["estimate"][WEEKS]
    assert_allclose(line.get_ydata().astype(float), expected)
    assert line.get_linestyle() == "-"
    assert fit.plot.means("arm").lines[0].get_linestyle() == "None"


def test_means_of_one_of_two_responses():
    fit = SPECS["two responses"].model(DATA).fit()
    table = fit.marginal_means("x", at={"x": [0, 1]})
    second = table.index[-1][0]
    line = fit.plot.means("x", at={"x": [0, 1]}, response=second).lines[0]
    assert_allclose(line.get_ydata().astype(float), table.loc[second, "estimate"])


def test_coefficients_set_the_t_beside_the_normal(orthodont):
    t = tlmm.fit("distance ~ age + Sex + (1 | Subject)", orthodont)
    normal = tlmm.fit("distance ~ age + Sex + (1 | Subject)", orthodont, tlmm.Normal())
    ax = t.plot.coefficients(beside=normal)
    assert texts(ax.get_legend().get_texts()) == ["t", "normal"]
    for fit, bars in zip((t, normal), ax.containers, strict=True):
        assert_allclose(limits(bars, 0), fit.conf_int().iloc[1:])
    named = t.plot.coefficients({"usual": normal, "robust": t}, keep="age", rename={"age": "Years"})
    assert texts(named.get_legend().get_texts()) == ["usual", "robust"]
    assert texts(named.get_yticklabels()) == ["Years"]
    with pytest.raises(tlmm.ModelError, match="no fixed effect 'Age'"):
        t.plot.coefficients(keep="Age")
    with pytest.raises(tlmm.ModelError, match="no label holds"):
        t.plot.coefficients(rename={"sex": "Gender"})
    with pytest.raises(tlmm.ModelError, match="beside= takes fits"):
        t.plot.coefficients("normal")


def test_a_crossed_trajectory_is_the_subjects_line_for_a_typical_item():
    rng = np.random.default_rng(1)
    data = pd.DataFrame([(s, k) for s in "abcdef" for k in range(12)], columns=["subject", "item"])
    data["x"] = data["item"] % 4 * 1.0
    effects = np.repeat(rng.normal(size=6), 12) + np.tile(rng.normal(size=12), 6)
    data["y"] = data["x"] + 3 * effects + rng.normal(size=72)
    fit = tlmm.fit("y ~ x + (1 | subject) + (1 | item)", data, tlmm.Normal())
    paths = np.array(fit.plot.trajectories("x").collections[0].get_segments())
    population = fit.params["Intercept"] + fit.params["x"] * np.arange(4)
    assert_allclose(paths[:, :, 1], population + fit.random_effects["subject"].to_numpy())
    with pytest.raises(tlmm.ModelError, match="no line to draw"):
        fit.plot.trajectories("x", groups="item")


def test_trajectories_by_colour_on_the_responses_scale(trial):
    fit = tlmm.fit("log(y) ~ arm + visit + (1 | id)", trial, tlmm.Normal())
    ax = fit.plot.trajectories("visit", by="arm", scale="response")
    lines = ax.collections[0]
    heights = np.array(lines.get_segments())[:, :, 1]
    assert_allclose(np.sort(heights.ravel()), np.sort(np.exp(fit.fittedvalues)))
    assert [to_hex(color) for color in lines.get_colors()].count(drawing.BASE) == 8
    assert texts(ax.get_xticklabels()) == WEEKS and ax.get_ylabel() == "y"
    with pytest.raises(tlmm.ModelError, match="scale"):
        fit.plot.trajectories("visit", scale="log")


def test_a_smooths_points_have_their_curves_colours():
    data = DATA.assign(y=DATA["y"] + 100 * (DATA["arm"] == DATA["arm"].iloc[0]) + 50)
    ax = tlmm.fit("log(y) ~ arm + s(x, k=5, by=arm)", data, tlmm.Normal()).plot.smooth(
        scale="response"
    )
    points = ax.collections[0]
    colors = np.array([to_hex(color) for color in points.get_facecolors()])
    assert drawing.ACCENT not in colors
    for line in ax.lines:
        own = points.get_offsets()[colors == line.get_color(), 1]
        assert own.mean() == pytest.approx(line.get_ydata().mean(), abs=10)


def test_an_mmrm_has_no_panel_of_zeros_and_names_its_subjects(trial):
    fit = tlmm.fit(
        "y ~ arm*visit", trial, groups="id", correlation=tlmm.Unstructured(time="visit"), reml=True
    )
    axes = fit.plot.three_distances().axes
    assert [ax.get_title() for ax in axes] == ["Distance: total", "Distance: error"]
    names = [f"P{k}" for k in range(24)]
    assert texts(axes[0].get_xticklabels()) == names
    points = np.vstack([own.get_offsets() for own in axes[0].collections])
    assert_allclose(points[np.argsort(points[:, 0]), 1], fit.diagnostics()["distance"][names] / 3)


def test_the_qq_band_is_that_of_the_order_statistics(orthodont):
    ax = tlmm.fit("distance ~ age + (1 | Subject)", orthodont, tlmm.Normal()).plot.qq()
    slope, intercept = np.polyfit(*ax.lines[0].get_data(), 1)
    top = ax.collections[-1].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(intercept + slope * stats.norm.ppf(0.975 ** (1 / 108)))


def test_labels_at_one_point_do_not_cover_each_other():
    ax = drawing.axes_for(None)
    ax.plot([0, 1], [0, 1])
    drawing.label(ax, np.ones(8), np.ones(8), np.array([f"a long label {k}" for k in range(8)]))
    ax.figure.savefig(io.BytesIO())
    boxes = [Text.get_window_extent(text) for text in ax.texts if text.get_visible()]
    assert len(boxes) == 8
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


@pytest.mark.parametrize(
    ("labels", "order"),
    [
        (["Day -1", "Day -7", "Day 10", "Day 2"], [1, 0, 3, 2]),
        (["P-10", "P-2"], [1, 0]),
        (["Week 12", "Week 2", "End"], [0, 1, 2]),
    ],
)
def test_reading_order(labels, order):
    assert reading_order(labels) == order


def test_a_figure_that_a_notebook_has_shown_is_not_left_to_be_shown_again(t_fit, monkeypatch):
    figure = t_fit.plot()
    figure._repr_html_()
    assert pyplot.get_fignums() == [figure.number]
    monkeypatch.setattr(drawing, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    figure._repr_html_()
    assert not pyplot.get_fignums()


def test_among_many_subjects_the_ticks_are_still_their_names():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"id": np.repeat(np.arange(101, 191), 2), "y": rng.normal(size=180)})
    data["y"] += data["id"] % 5
    ax = tlmm.fit("y ~ (1 | id)", data, tlmm.Normal()).plot.distances("total")
    assert texts(ax.get_xticklabels()) == [f"{100 + place}" for place in ax.get_xticks()]
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.get_xticklabels()]
    assert all(left.x1 <= right.x0 + 1 for left, right in pairwise(boxes))
