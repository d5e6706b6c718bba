"""Frames side by side, digits, sections and plots for each response, letters and log axes."""

import numpy as np
import pytest
from matplotlib import pyplot

import tlmm
from tests.support import visits
from tlmm.report.numbers import suitable_digits

OATS = tlmm.datasets.load("oats")


@pytest.fixture(autouse=True)
def no_open_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fits():
    formula = "yield ~ C(nitro) + Variety + (1 | Block/Variety)"
    return {
        "Normal": tlmm.fit(formula, OATS, tlmm.Normal(), reml=True),
        "t": tlmm.fit(formula, OATS, tlmm.IndependentT(4), reml=True),
    }


@pytest.fixture(scope="module")
def two():
    return tlmm.fit("y + y2 ~ t + side + (1 | id)", visits())


def test_a_dict_of_frames_stands_side_by_side_with_each_note_once(fits):
    report = tlmm.table(
        {name: fit.marginal_means("nitro", letters=True) for name, fit in fits.items()}
    )
    (table,) = report.tables
    assert table.header == ["nitro", "Normal", "t"]
    assert [row[1] for row in table.sections[0].rows[:3]] == ["79.4 a", "(7.1)", "[62.3, 96.4]"]
    assert len(report.notes) == len(set(report.notes))
    (own,) = [note for note in report.notes if note.startswith(("Normal", "t:"))]
    assert own.startswith("t: Robust standard errors")
    tests = tlmm.table({name: fit.anova() for name, fit in fits.items()})
    assert tests.tables[0].sections[0].rows[0][1].startswith("F(3, 51.0) = 41.05")


def test_frames_with_no_rows_in_common_are_stacked(fits):
    frames = {name: fits["Normal"].pairwise(name) for name in ("nitro", "Variety")}
    assert [section.title for section in tlmm.table(frames).tables[0].sections] == list(frames)


@pytest.mark.parametrize(
    ("estimate", "se", "digits"),
    [(10783.933, 2100, 0), (10783.933, 0.5, 2), (104.5, 7.8, 1), (16.34, 0.98, 2), (0.78, 0.08, 3)],
)
def test_digits_suit_the_numbers(estimate, se, digits):
    assert suitable_digits([estimate], [se]) == digits


def test_digits_can_still_be_chosen(fits):
    assert "79.389" in tlmm.table(fits["Normal"].marginal_means("nitro"), digits=3).as_text()


def test_each_response_has_a_section(two):
    for frame in (
        two.tidy(),
        two.anova(),
        two.marginal_means("side"),
        two.pairwise("side"),
        two.marginal_slopes("t"),
    ):
        (table,) = tlmm.table(frame, rename={"y2": "Second"}).tables
        assert [section.title for section in table.sections] == ["y", "Second"]
        assert not any("y" in row[0] for section in table.sections for row in section.rows)
    titles = [section.title for section in tlmm.table([two]).tables[0].sections]
    assert titles[:2] == ["Fixed effects: y", "Fixed effects: y2"]


@pytest.mark.parametrize(
    "name",
    [
        "residuals",
        "qq",
        "distances",
        "three_distances",
        "weights",
        "healy",
        "autocorrelation",
        "random_effects",
        "coefficients",
        "trajectories",
        "marginal_correlation",
        "convergence",
        "nu_profile",
    ],
)
def test_every_plot_takes_a_response(two, name):
    options = {"nu_profile": {"nu": [4, 8]}, "marginal_correlation": {"time": "t"}}.get(name, {})
    assert getattr(two.plot, name)(response="y2", **options) is not None
    with pytest.raises(tlmm.ModelError, match="no response 'z'"):
        getattr(two.plot, name)(response="z", **options)


def test_a_response_picks_its_own_effects_and_distances(two):
    assert "y2:Intercept" in two.plot.random_effects(response="y2").get_title()
    assert len(two.plot.coefficients(response="y2").get_yticks()) == 2
    data = visits().reset_index(drop=True)
    data.loc[data["y2"].first_valid_index(), "y2"] += 60
    wild, fit = f"row {data['y2'].first_valid_index()}", two.update(data=data, reml=False)
    for response in ("y", "y2"):
        labels = [
            text.get_text() for text in fit.plot.distances(level="row", response=response).texts
        ]
        assert (wild in labels) == (response == "y2")


@pytest.mark.parametrize("plot", ["weights", "distances"])
def test_a_wild_plot_is_found_at_its_level(fits, plot):
    data = OATS.assign(**{"yield": OATS["yield"] + 150 * (OATS.index == 17)})
    ax = getattr(fits["t"].update(data=data).plot, plot)(level="Block:Variety")
    assert "II:Golden Rain" in [text.get_text() for text in ax.texts]


def test_letters_stand_above_the_means(fits):
    ax = fits["Normal"].plot.means("nitro", letters=True)
    assert [text.get_text() for text in ax.texts] == ["a", "b", "c", "c"]


@pytest.mark.parametrize(("power", "axis"), [(1, "linear"), (10, "log")])
def test_values_that_span_orders_of_magnitude_get_a_log_axis(power, axis):
    data = OATS.assign(y=np.power(OATS["yield"] / 100, power))
    fit = tlmm.fit("log(y) ~ C(nitro) + (1 | Block)", data, tlmm.Normal())
    assert fit.plot.means("nitro", scale="response").get_yscale() == axis
    assert fit.plot.trajectories("nitro", scale="response").get_yscale() == axis
    assert fit.plot.means("nitro").get_yscale() == "linear"


def test_a_section_says_what_its_estimates_are():
    fit = tlmm.fit("log(y + 30) + y2 ~ side + (1 | id)", visits())
    (table,) = tlmm.table(fit.marginal_means("side", scale="response")).tables
    assert [section.title for section in table.sections] == ["Median y", "y2"]
    assert table.header[1] == "Estimate"
