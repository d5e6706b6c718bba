"""A table or a figure says what its reader needs in order not to be misled."""

import numpy as np
import pytest
from matplotlib import pyplot

import tlmm
from tests.support import GROWTH, said

SLEEP = tlmm.datasets.load("sleepstudy")
DAYS = "Reaction ~ Days + (1 | Subject)"
NORMAL = tlmm.Normal()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def text(*tables, **options):
    return " ".join(str(tlmm.table(*tables, **options)).split())


def frames(fit, data, factor, covariate):
    return [
        fit.tidy(),
        fit.anova(),
        fit.t_test(f"{covariate} = 0"),
        fit.marginal_means(factor),
        fit.marginal_slopes(covariate),
        fit.pairwise(factor),
        fit.predict(data[:2], interval="confidence"),
    ]


def test_every_table_says_that_its_fit_did_not_converge(orthodont):
    fit, _ = said(lambda: tlmm.fit(GROWTH, orthodont, maxiter=1))
    made, _ = said(lambda: frames(fit, orthodont, "Sex", "age"))
    assert all("did not converge" in text(frame) for frame in made)


def test_every_table_says_what_is_censored():
    data = SLEEP.assign(slow=SLEEP.Reaction > 320, Reaction=SLEEP.Reaction.clip(upper=320))
    data["odd"] = data["Days"] % 2 == 1
    plain = tlmm.fit(f"{DAYS} + odd", data, NORMAL)
    fit = plain.update(censored=tlmm.Censored(above="slow"))
    count = f"{data['slow'].sum()} above a limit"
    assert all(count in text(own) for own in [[fit], *frames(fit, data, "odd", "Days")])
    assert "Do not compare" in text([plain, fit]) and "censor" not in text([plain])


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"formula": "Reaction ~ 1 + (1 | Subject)"}, "different fixed effects"),
        ({"formula": "log(Reaction) ~ Days + (1 | Subject)"}, "different rows or responses"),
        ({"data": SLEEP[1:]}, "different rows"),
        ({"reml": False}, "restricted, by reml=True, and the other is not"),
    ],
)
def test_likelihoods_that_cannot_be_compared(change, reason):
    fit = tlmm.fit(DAYS, SLEEP, NORMAL, reml=True)
    fits = [fit, fit.update(**change)]
    assert reason in text(fits)
    assert "compare" not in text(fits, drop=["Log-likelihood", "AIC", "BIC"]) + text([fit, fit])


@pytest.mark.parametrize("scale", ["model", "response"])
@pytest.mark.parametrize(("interval", "heading"), [("prediction", "PI"), ("confidence", "CI")])
def test_an_interval_is_headed_by_its_kind_and_level(interval, heading, scale):
    fit = tlmm.fit("log(Reaction) ~ Days + (1 | Subject)", SLEEP, NORMAL)
    frame = fit.predict(SLEEP[:2], interval=interval, alpha=0.1, scale=scale)
    assert tlmm.table(frame).to_frame().columns[-1] == f"90% {heading}"


def test_only_several_comparisons_are_called_adjusted(orthodont):
    fit = tlmm.fit("distance ~ C(age)*Sex + (1 | Subject)", orthodont, NORMAL)
    assert "adjusted" not in text(fit.pairwise("Sex"))
    assert "not adjusted" in text(fit.pairwise("Sex", by="age", reference="Male"))
    assert "adjusted by Tukey" in text(fit.pairwise("age", by="Sex"))


def test_a_mean_that_cannot_be_estimated_has_blank_cells(orthodont):
    data = orthodont.query("age < 14 or Sex == 'Male'")
    fit, _ = said(lambda: tlmm.fit("distance ~ C(age)*Sex + (1 | Subject)", data, NORMAL))
    means, _ = said(lambda: fit.marginal_means("age"))
    assert set(tlmm.table(means).to_frame().iloc[-1]) == {""}


def test_lines_along_a_number_are_the_right_distance_apart(orthodont):
    fit = tlmm.fit("distance ~ age + Sex + (1 | Subject)", orthodont, NORMAL)
    ax = fit.plot.means("age", by="Sex", at={"age": [8, 14]})
    male, female = (bars.lines[0] for bars in ax.containers)
    assert male.get_xdata().tolist() == female.get_xdata().tolist() == [8, 14]
    pixels = [line.get_transform().transform((8, 20)) for line in (male, female)]
    assert 0 < np.subtract(*pixels[::-1])[0] < 10  # so that the bars do not hide each other


def test_the_overview_shows_and_names_each_response():
    fit = tlmm.fit("log(WT) + log(SC) + log(CR) ~ 1", tlmm.datasets.load("creatinine"))

    def named(figure):
        titles = [ax.get_title() for ax in figure.axes if ax.get_title().startswith("Q-Q")]
        return [title.split(" of ")[1] for title in titles]

    assert named(fit.plot()) == ["log(WT)", "log(SC)", "log(CR)"]
    assert named(fit.plot(response="log(SC)")) == ["log(SC)"]
    with pytest.raises(tlmm.ModelError, match="no response 'SC'"):
        fit.plot(response="SC")
