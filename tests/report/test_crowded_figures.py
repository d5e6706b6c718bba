"""Figures stay legible with many levels or rows, and whoever sets their text."""

import io
import pickle
import re
from itertools import pairwise
from xml.dom import minidom

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_rgb
from matplotlib.text import Text

import tlmm
from tests.support import blocks, two_arms
from tlmm.report.plots.drawing import ACCENT


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def varieties(count):
    data = blocks(treatments=count, n_blocks=3)
    data["y"] += 3 * np.sin(data["trt"])
    data["variety"] = "G" + data["trt"].astype(str)
    return tlmm.fit("y ~ variety + (1 | block)", data, tlmm.Normal())


def overlap(texts):
    boxes = sorted((text.get_window_extent() for text in texts), key=lambda box: box.x0)
    return any(one.overlaps(other) for one, other in pairwise(boxes))


def test_each_of_64_varieties_has_its_name_and_its_letters():
    fit = varieties(64)
    ax = fit.plot.means("variety", letters=True, sort=True)
    ax.figure.canvas.draw()
    means = fit.marginal_means("variety", letters=True, sort=True)
    assert [text.get_text() for text in ax.get_xticklabels()] == means.index.tolist()
    assert [text.get_text() for text in ax.texts] == means["letters"].tolist()
    assert not overlap(ax.texts) and not overlap(ax.get_xticklabels())
    assert max(text.get_window_extent().y1 for text in ax.texts) < ax.figure.bbox.y1


def test_the_plot_of_means_takes_adjust_and_sorts_numbers_and_series(orthodont):
    fit = varieties(8)
    ax = fit.plot.means("variety", letters=True, adjust="none")
    letters = fit.marginal_means("variety", letters=True, adjust="none")["letters"]
    assert [text.get_text() for text in ax.texts] == letters.tolist()
    fit = tlmm.fit("I(-distance) ~ C(age)*Sex + (1 | Subject)", orthodont, tlmm.Normal())
    ticks = fit.plot.means("age", by="Sex", sort=True).get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["14", "12", "10", "8"]


def test_a_large_study_is_not_all_orange():
    data = two_arms(40, 100)
    data["y"] = 50 + data["b"] + data["e"] * np.exp(np.sin(data["id"]))
    data.loc[[5, 6], "y"] += [40, 35]
    ax = tlmm.fit("y ~ t + (1 | id)", data, tlmm.Normal()).plot.residuals()
    (orange,) = (
        dots.get_offsets()
        for dots in ax.collections
        if np.allclose(dots.get_facecolor()[0, :3], to_rgb(ACCENT))
    )
    assert len(orange) < 0.03 * len(data) and (orange[:, 1] > 15).sum() == 2


def figures(fit):
    plot = fit.plot
    axes = [plot.means("f", by="Sex", letters=True), plot.coefficients(), plot.nu_profile()]
    axes += [plot.healy(), plot.random_effects(), plot.trajectories("age", by="f")]
    axes += [plot.means("age", scale="response", at={"age": [8, 14]}), plot.convergence()]
    return [plot(), *(ax.figure for ax in axes)]


@pytest.fixture(scope="module")
def awkward():
    data = tlmm.datasets.load("orthodont")
    subject = pd.factorize(data["Subject"])[0]
    data["f"] = np.array(["5% & up", "low\x0bdose_1"])[subject % 2]
    data["y"] = np.exp(data["age"] + data["distance"] / 20) / 1e4
    return tlmm.fit("log(y) ~ age + f + Sex + (1 | Subject)", data, tlmm.StudentT())


def test_text_is_escaped_where_latex_sets_it(awkward):
    with matplotlib.rc_context({"text.usetex": True}):
        texts = [text.get_text() for one in figures(awkward) for text in one.findobj(Text)]
    assert any(r"5\% \& up" in text for text in texts)
    assert not [text for text in texts if re.search(r"(?<!\\)[%&_]|[^ -~\n\u2212]", text)]


def test_figures_can_be_pickled_and_saved_as_svg(awkward):
    for figure in figures(awkward):
        image = io.BytesIO()
        pickle.loads(pickle.dumps(figure)).savefig(image, format="svg")
        assert minidom.parseString(image.getvalue()).documentElement.tagName == "svg"
