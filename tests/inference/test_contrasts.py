"""Comparisons with a control, proportional weights, slopes, and the response's scale."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, special, stats

import tlmm
from tlmm.numerics.largest_t import LargestT


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(5)
    subject = np.repeat(np.arange(40), 4)
    frame = pd.DataFrame({"id": subject, "week": np.tile([1.0, 2, 4, 8], 40)})
    frame["arm"] = np.repeat(["control", "high", "low"], [8, 20, 12])[subject]
    frame["site"] = rng.choice(["a", "b", "c"], 40, p=[0.6, 0.3, 0.1])[subject]
    frame["sex"] = rng.choice([0, 1], 40, p=[0.7, 0.3])[subject]
    mean = 2 + 0.05 * frame.week * (frame.arm == "high") + 0.2 * (frame.site == "b")
    frame["y"] = np.exp(mean + rng.normal(0, 0.2, 40)[subject] + rng.normal(0, 0.1, 160))
    frame["z"] = frame.y + rng.uniform(0, 9, 160)
    return frame


def fit(formula, data, **options):
    return tlmm.fit(formula + " + (1 | id)", data, tlmm.Normal(), reml=True, **options)


def test_dunnett_with_a_general_correlation():
    correlation = np.array([[1, 0.2, -0.6], [0.2, 1, 0.4], [-0.6, 0.4, 1]])
    tail = LargestT(correlation).upper_tail(np.array([2.5]), np.array([7.0]))
    assert tail == approx(0.096847, abs=1e-5)  # mvtnorm::pmvt


@pytest.mark.parametrize("count", [2, 5, 12, 40])
@pytest.mark.parametrize("limit", [1.0, 2.6, 6.0])
def test_dunnett_against_the_integral_for_equal_groups(count, limit):
    def beyond(z):
        one = special.ndtr(-np.sqrt(2) * limit - z) + special.ndtr(-np.sqrt(2) * limit + z)
        return stats.norm.pdf(z) * (1 - (1 - one) ** count)

    exact = 2 * integrate.quad(beyond, 0, 12, epsabs=1e-15)[0]
    law = LargestT((np.eye(count) + 1) / 2)
    assert law.upper_tail(np.array([limit]), np.array([np.inf])) == approx(
        exact, rel=5e-3 if count > 17 else 1e-3
    )


def test_dunnett_of_one_test_repeated_is_that_test():
    critical = LargestT(np.ones((3, 3))).critical(np.array([2.0, 30.0]), 0.05)
    assert critical == approx(stats.t.ppf(0.975, [2, 30]))


@pytest.mark.parametrize(
    "options",
    [{}, {"df_method": "normal"}, {"df_method": "kenward-roger"}]
    + [{"cov_type": name} for name in ("observed", "sandwich", "cr2", "cr3")],
)
def test_comparisons_with_a_control_are_the_coefficients(data, options):
    result = fit("log(y) ~ arm + week", data, **options)
    names = ["arm[T.high]", "arm[T.low]"]
    tidy = result.tidy().loc[names]
    plain = result.pairwise("arm", reference="control", adjust="none")
    assert list(plain.index) == ["high - control", "low - control"]
    assert plain.to_numpy() == approx(tidy.to_numpy())

    table = result.pairwise("arm", reference="control")
    covariance = result.cov_params().loc[names, names].to_numpy()
    law = LargestT(covariance / np.outer(tidy.se, tidy.se))
    df = tidy.df.to_numpy()
    assert table.pvalue.to_numpy() == approx(law.upper_tail(tidy.statistic.abs().to_numpy(), df))
    reach = ((table.upper - table.estimate) / table.se).to_numpy()
    assert law.upper_tail(reach, df) == approx(0.05)

    ratios = result.pairwise("arm", reference="control", scale="response")
    assert list(ratios.index) == ["high / control", "low / control"]
    assert ratios.lower.to_numpy() == approx(np.exp(table.lower.to_numpy()))
    slope = result.marginal_slopes("week").loc["week"]
    assert slope.to_numpy() == approx(result.tidy().loc["week"].to_numpy(), rel=1e-6)


def test_references_that_are_numbers_or_cells(data):
    result = fit("y ~ arm*C(week)", data)
    assert len(result.pairwise("week", by="arm", reference=1)) == 9
    assert len(result.pairwise(["arm", "week"], reference=("low", 2), adjust="holm")) == 11


@pytest.mark.parametrize("terms", ["site*sex + C(week)", "site + C(sex) + I(week > 1)"])
@pytest.mark.filterwarnings("ignore:Dropped")  # an empty cell, which gets no weight
def test_proportional_weights_average_over_the_rows(data, terms):
    result = fit(f"y ~ arm + {terms}", data)
    means = result.marginal_means("arm", weights="proportional")
    for arm, mean in means.estimate.items():
        assert mean == approx(result.predict(data.assign(arm=arm), level="population").mean())


def test_proportional_weights_count_only_the_levels_asked_for(data):
    result = fit("y ~ arm + site + sex", data)
    means = result.marginal_means("arm", at={"site": ["a", "c"]}, weights="proportional")
    rows = data[data.site != "b"].assign(arm="low")
    assert means.estimate["low"] == approx(result.predict(rows, level="population").mean())


def test_slopes_of_a_curve(data):
    result = fit("y ~ arm*log(week)", data)
    slopes = result.marginal_slopes("week", by=["arm", "week"], at={"week": [1, 5]}).estimate
    high = result.params["log(week)"] + result.params["arm[T.high]:log(week)"]
    assert slopes["high"].to_numpy() == approx([high, high / 5], rel=1e-6)


@pytest.mark.parametrize(
    ("response", "back"),
    [
        ("y", lambda z: z),
        ("np.log(y)", np.exp),
        ("log(y, 2)", np.exp2),
        ("log10(y + 3)", lambda z: 10**z - 3),
        ("log1p(y)", np.expm1),
        ("sqrt(y)", np.square),
        ("I(1/y)", np.reciprocal),
        ("I(-1000/y)", lambda z: -1000 / z),
    ],
)
def test_the_response_scale(data, response, back):
    result = fit(f"{response} ~ arm + week", data)
    for method in (
        lambda scale: result.marginal_means("arm", scale=scale),
        lambda scale: result.predict(data.head(), interval="prediction", scale=scale),
    ):
        model, table = method("model"), method("response")
        assert table.estimate.to_numpy() == approx(back(model.estimate.to_numpy()))
        limits = np.sort(back(model[["lower", "upper"]].to_numpy()))
        assert table[["lower", "upper"]].to_numpy() == approx(limits)
        slope = (back(model.estimate + 1e-7) - back(model.estimate)).abs() / 1e-7
        assert table.se.to_numpy() == approx((slope * model.se).to_numpy(), rel=1e-4)
        assert table.columns.name == (None if response == "y" else "Median y")
    assert result.predict(scale="response").to_numpy() == approx(back(result.predict().to_numpy()))


def test_a_shifted_log_says_what_its_ratios_are_of(data):
    result = fit("log10(y + 3) ~ arm", data)
    medians = result.marginal_means("arm", scale="response").estimate + 3
    ratios = result.pairwise("arm", scale="response")
    assert ratios.estimate["high / low"] == approx(medians["high"] / medians["low"])
    assert ratios.columns.name == "Ratio of medians of (y + 3)"


def test_differences_of_medians_by_the_delta_method(data):
    result = fit("sqrt(y) ~ 0 + arm", data)
    control, high, _ = result.params
    gradient = np.array([-2 * control, 2 * high, 0])
    row = result.pairwise("arm", reference="control", scale="response").iloc[0]
    assert row.estimate == approx(high**2 - control**2)
    assert row.se == approx(np.sqrt(gradient @ result.cov_params() @ gradient))


def test_each_response_has_its_own_inverse(data):
    result = fit("log(y) + z ~ arm + week", data)
    model = result.marginal_means("arm").estimate
    means = result.marginal_means("arm", scale="response").estimate
    assert means.to_numpy() == approx(np.r_[np.exp(model["log(y)"]), model["z"]])
    contrasts = result.pairwise("arm", reference="low", scale="response").index
    assert [contrasts[1], contrasts[3]] == [("log(y)", "high / low"), ("z", "high - low")]
    assert list(result.predict(scale="response")) == ["Median y", "z"]
    table = result.predict(interval="confidence", scale="response")
    assert table["Median y", "estimate"].to_numpy() == approx(np.exp(result.predict()["log(y)"]))
    assert result.marginal_slopes("week").estimate.iloc[1] == approx(result.params["z:week"])


@pytest.mark.parametrize("response", ["I(y^2)", "log(y/z)", "scale(y)", "I(1/(y - 8))"])
def test_a_response_that_cannot_be_undone(data, response):
    with pytest.raises(tlmm.ModelError, match="scale='model'"):
        fit(f"{response} ~ arm", data).marginal_means("arm", scale="response")


def test_bad_requests(data):
    result = fit("y ~ arm + C(sex) + week + I(week > 3)", data)
    for options, message in [
        ({"reference": "placebo"}, "Choose from"),
        ({"adjust": "dunnett"}, "reference="),
        ({"adjust": "tukey", "reference": "low"}, "all pairs"),
        ({"weights": "cells"}, "weights"),
        ({"scale": "log"}, "scale"),
    ]:
        with pytest.raises(tlmm.TlmmError, match=message):
            result.pairwise("arm", **options)
    for covariate, message in [("arm", "not a number"), ("sex", "not a number"), ("wek", "week")]:
        with pytest.raises(tlmm.ModelError, match=message):
            result.marginal_slopes(covariate)
    with pytest.raises(tlmm.ModelError, match="jumps"):
        result.marginal_slopes("week", at={"week": 3})


def test_frames_describe_themselves(data):
    result = fit("log(y) ~ arm + site + week", data)
    assert result.tidy(0.1).attrs["tlmm"]["alpha"] == 0.1
    assert result.anova().attrs["tlmm"]["kind"] == "anova"
    table = result.pairwise("arm", reference="low", weights="proportional", scale="response")
    notes = " ".join(table.attrs["tlmm"]["notes"])
    assert all(word in notes for word in ("Dunnett", "proportional", "medians", "Satterthwaite"))
