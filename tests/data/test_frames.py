"""A column keeps its meaning from any frame, and times are read as people record them."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import tlmm
from tests.support import by_ml

SLEEP = tlmm.datasets.load("sleepstudy")
SUBJECT = pd.factorize(SLEEP["Subject"])[0].tolist()
NORMAL = tlmm.Normal()
DAYS = "Reaction ~ Days + (1 | Subject)"
LLF_SERIAL = -872.41504  # nlme: lme(Reaction ~ Days, ~ 1 | Subject, corCAR1(form = ~ Days)), ML
LABELS = {
    "int64": lambda k: 10**16 + k,
    "decimal": lambda k: Decimal(10**25 + k),
    "float": float,
    "text": "{:03d}".format,
    "bytes": lambda k: b"%d  " % k,
}
FRAMES = {
    "dict": dict,
    "pandas": lambda columns: pd.DataFrame(columns, dtype=object),
    "arrow": pa.table,
    "arrow-backed": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
}


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("label", LABELS)
@pytest.mark.filterwarnings("ignore::tlmm.TlmmWarning")
def test_one_table_gives_one_fit(frame, label):
    rng = np.random.default_rng(0)
    lost = rng.random(180) < 0.05
    ids = [None if gone else LABELS[label](k) for k, gone in zip(SUBJECT, lost, strict=True)]
    columns = {name: SLEEP[name].tolist() for name in ("Reaction", "Days")}
    data = FRAMES[frame]({**columns, "Subject": ids})
    fit = tlmm.fit(DAYS, data, NORMAL)
    expected = tlmm.fit(DAYS, SLEEP[~lost], NORMAL)
    assert fit.llf == pytest.approx(expected.llf)
    np.testing.assert_allclose(fit.predict(data)[~lost], expected.fittedvalues, rtol=1e-5)


def test_an_arrow_dictionary_stays_a_factor_in_its_order():
    data = SLEEP.assign(arm=pd.Categorical(np.array(SUBJECT) % 3, [2, 0, 1]))
    fit = tlmm.fit("Reaction ~ arm + (1 | Subject)", pa.Table.from_pandas(data), NORMAL)
    assert list(fit.params.index) == ["Intercept", "arm[T.0]", "arm[T.1]"]


@pytest.mark.filterwarnings("ignore::tlmm.TlmmWarning")
def test_from_arrays_takes_masks_and_polars():
    y = np.ma.masked_array(SLEEP["Reaction"], np.arange(180) < 5)
    ones = np.ones((180, 1))
    data = pl.DataFrame({"id": SUBJECT})
    assert tlmm.Model.from_arrays(y, ones, ones, "id", data=data, family=NORMAL).fit().nobs == 175


def test_lost_leading_zeros_do_not_make_a_new_subject():
    fit = tlmm.fit(DAYS, SLEEP.assign(Subject=[f"{k:03d}" for k in SUBJECT]), NORMAL)
    with pytest.raises(tlmm.DataError, match="leading zeros"):
        fit.predict({"Days": [0], "Subject": [3]}, new_subjects=True)


@pytest.mark.parametrize(
    ("times", "structure"),
    [
        (pd.period_range("2024-01", periods=10, freq="M"), tlmm.AR),
        (pd.date_range("2024-03-26", periods=10, tz="Europe/Berlin"), tlmm.AR),
        (pd.date_range("2024-03-26", periods=10, freq="s"), tlmm.CAR1),
        (pd.to_timedelta(range(10), "min"), tlmm.CAR1),
        (pd.Index([pd.Timestamp(f"2024-01-01 {2 * k}:00+0{k}:00") for k in range(10)]), tlmm.CAR1),
    ],
)
def test_times_give_nlmes_fit(times, structure):
    data = SLEEP.assign(t=times[SLEEP["Days"].astype(int)])
    fit = by_ml(DAYS, data, NORMAL, correlation=structure(time="t"))
    assert fit.llf == pytest.approx(LLF_SERIAL, abs=1e-4)
    assert fit.correlation_params.iloc[0] == pytest.approx(0.64142, abs=1e-3)


@pytest.mark.parametrize(
    "times", [pd.to_timedelta(range(10), "D"), pd.date_range("2024-03-26", periods=10, tz="CET")]
)
def test_trajectories_are_drawn_a_day_apart(times):
    fit = tlmm.fit(DAYS, SLEEP.assign(t=times[SLEEP["Days"].astype(int)]), NORMAL)
    axes = fit.plot.trajectories("t")
    assert axes.dataLim.width == pytest.approx(9)


@pytest.mark.parametrize("term", ["I(since.dt.days)", "I(since / pd.Timedelta(days=1))"])
def test_a_duration_is_converted_inside_the_formula(term):
    data = SLEEP.assign(since=pd.to_timedelta(SLEEP["Days"], unit="D"))
    fit = by_ml(f"Reaction ~ {term} + (1 | Subject)", data, NORMAL)
    assert fit.llf == pytest.approx(-897.03932, abs=1e-4)  # lme4, with Days
    np.testing.assert_allclose(fit.predict(data), fit.fittedvalues)
    with pytest.raises(tlmm.TlmmError, match=r"holds dates|does not give numbers"):
        by_ml(f"Reaction ~ since + {term} + (1 | Subject)", data, NORMAL)


@pytest.mark.parametrize("spacing", [1e-5, 1e9])
def test_car1_counts_tiny_or_huge_numeric_gaps_in_a_power_of_ten(spacing):
    sleep = tlmm.datasets.load("sleepstudy")
    sleep["clock"] = sleep["Days"] * spacing
    fit = by_ml(
        "Reaction ~ Days + (1 | Subject)", sleep, tlmm.Normal(), correlation=tlmm.CAR1("clock")
    )
    # lme(Reaction ~ Days, ~ 1 | Subject, corCAR1(form = ~ Days), method = "ML")
    assert fit.correlation_params["phi1"] == pytest.approx(0.64142, abs=1e-3)
    assert f"one lag is {spacing:g} units of clock" in " ".join(str(fit.summary()).split())


def test_ids_that_arrive_as_inexact_floats_are_warned_of():
    sleep = tlmm.datasets.load("sleepstudy")
    sleep["id"] = 2.0**53 + pd.factorize(sleep["Subject"])[0]
    with pytest.warns(tlmm.TlmmWarning, match="'id' holds labels as floats"):
        tlmm.fit("Reaction ~ Days + (1 | id)", sleep)


def test_marginal_means_hold_a_converted_duration_at_its_mean():
    sleep = tlmm.datasets.load("sleepstudy")
    sleep = sleep.assign(arm=sleep["Subject"] % 2 == 0, days=sleep["Days"] * 2)
    sleep["since"] = pd.to_timedelta(sleep["days"], "D")
    means = [
        tlmm.fit(f"Reaction ~ arm + log1p({days}) + (1 | Subject)", sleep).marginal_means("arm")
        for days in ("days", "since.dt.days")
    ]
    pd.testing.assert_frame_equal(*means)


def test_arrow_batches_and_streams_are_frames(orthodont):
    table = pa.Table.from_pandas(orthodont)
    sources = [orthodont, table.to_batches()[0], table.to_reader()]
    fits = [tlmm.fit("distance ~ age + (1 | Subject)", one, tlmm.Normal()) for one in sources]
    assert fits[0].llf == fits[1].llf == fits[2].llf


def test_an_arrow_table_with_a_repeated_name_is_refused_by_that_name(orthodont):
    table = pa.Table.from_pandas(orthodont)
    with pytest.raises(tlmm.DataError, match=r"(?s)several columns of one name.*'Sex'"):
        tlmm.fit("distance ~ age", table.append_column("Sex", table["Sex"]))
