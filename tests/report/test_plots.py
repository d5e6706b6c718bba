import io

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import tlmm
from tests.models import DATA, SPECS

LABELLED = ["trajectories", "residuals", "qq", "distances", "weights", "healy"]
OTHERS = ["autocorrelation", "random_effects", "convergence"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def labels(ax):
    ax.figure.savefig(io.BytesIO(), dpi=30)
    return {text.get_text() for text in ax.texts}


@pytest.mark.parametrize("name", LABELLED)
def test_outliers_are_labelled_on_the_axes_given(t_fit, name):
    ax = pyplot.figure().add_subplot()
    assert getattr(t_fit.plot, name)(ax=ax) is ax and len(pyplot.get_fignums()) == 1
    assert {"M09", "M13"} <= labels(ax)


@pytest.mark.parametrize(
    "model", ["normal", "multivariate", "AR(1), two responses", "nested", "crossed"]
)
@pytest.mark.filterwarnings("ignore:The grouping factors are crossed")
def test_every_kind_of_model_plots(model):
    fit = SPECS[model].model(DATA).fit()
    for name in LABELLED + OTHERS:
        if name != "random_effects" or fit.random_scale:
            assert getattr(fit.plot, name)().has_data()
            pyplot.close("all")


def test_panels(t_fit):
    assert len(t_fit.plot().axes) == 4 and len(t_fit.plot.three_distances().axes) == 3
    assert len(t_fit.plot.contamination(3, [-5, 0, 5]).axes) == 4
    for ax in (
        t_fit.plot.qq("effects"),
        t_fit.plot.random_effects(),
        t_fit.plot.distances("random"),
    ):
        assert "M10" in labels(ax)


def test_only_a_wrong_model_leaves_its_autocorrelation_band(sleep):
    def outside(**options):
        ax = tlmm.fit("Reaction ~ Days + (1 | Subject)", sleep, **options).plot.autocorrelation(
            lags=1
        )
        return len(ax.collections[1].get_offsets())

    assert outside() == 1 and outside(correlation=tlmm.AR(1, time="Days")) == 0


def test_curves_show_the_fits_numbers(t_fit):
    assert_allclose(
        t_fit.plot.nu_profile([3, 6]).lines[0].get_ydata(), t_fit.profile_nu([3, 6])["llf"][:2]
    )
    both = SPECS["two responses"].model(DATA).fit()
    assert_allclose(
        both.plot.marginal_correlation().lines[0].get_ydata(),
        both.marginal_correlation().iloc[:, 0],
    )
    smooth = tlmm.fit("y ~ s(x, k=5, by=arm)", DATA, tlmm.Normal())
    drawn = np.concatenate([line.get_ydata() for line in smooth.plot.smooth().lines])
    assert_allclose(drawn, smooth.smooth("x")["estimate"])


def test_dollar_signs_stay_text(orthodont):
    data = orthodont.assign(Subject=orthodont["Subject"] + r"$\bad$")
    assert r"M09\$\bad\$" in labels(
        tlmm.fit("distance ~ age + (1 | Subject)", data).plot.residuals()
    )
