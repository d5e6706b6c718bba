"""Files as spreadsheets save them. Each piece of advice is run, and gives the clean data's fit."""

import io
import re
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pytest

import tlmm
from tests.support import by_ml, run_advice, said

SLEEP = tlmm.datasets.load("sleepstudy")[["Subject", "Days", "Reaction"]]
TEXT = SLEEP.to_csv(index=False)
LLF = -897.03932  # lmer(Reaction ~ Days + (1 | Subject), sleepstudy, REML = FALSE)


def fit(data, formula="Reaction ~ Days + (1 | Subject)"):
    return by_ml(formula, data, tlmm.Normal())


def mended(data, pattern):
    """The data after the advice of the warning that matches."""
    with pytest.warns(tlmm.TlmmWarning) as caught:
        try:
            fit(data)
        except tlmm.DataError:
            assert caught
    (message,) = [own.message for own in caught if re.search(pattern, str(own.message))]
    return run_advice(message, data=data)["data"]


@pytest.mark.parametrize("label", ["Total", "Grand total", "TOTAL:", "Average", "Mean"])
def test_a_summary_row_is_known_by_its_label(label):
    data = pd.read_csv(io.StringIO(f"{TEXT}{label},4.5,298.5\n"))
    assert fit(mended(data, "looks like a summary")).llf == pytest.approx(LLF)


def test_subtotals():
    sums = SLEEP.groupby("Subject", as_index=False).sum()
    data = pd.concat([SLEEP, sums.assign(Subject=sums["Subject"].astype(str) + " Total")])
    assert fit(mended(data, "looks like a summary")).llf == pytest.approx(LLF)


def test_a_total_row_is_known_by_its_value():
    data = pd.concat([SLEEP, SLEEP.sum().to_frame().T], ignore_index=True)
    assert fit(mended(data, "sum of all the other")).llf == pytest.approx(LLF)


def test_a_level_may_be_called_total():
    data = SLEEP.assign(surgery=np.where(SLEEP["Subject"] < 320, "Total", "Partial"))
    assert not said(lambda: fit(data, "Reaction ~ surgery + (1 | Subject)"))[1]


def test_merged_cells():
    data = SLEEP.assign(Subject=SLEEP["Subject"].mask(SLEEP["Subject"].duplicated()))
    assert fit(mended(data, "missing in 162.*merged cells")).llf == pytest.approx(LLF)


@pytest.mark.parametrize("title", ["Sleep study,,\n", "Sleep study,2003,v2\n,,\n", "Sleep study\n"])
def test_a_title_above_the_header(title):
    with pytest.raises(tlmm.DataError, match="If a title stands above") as error:
        fit(pd.read_csv(io.StringIO(title + TEXT)))
    header = int(re.search(r"header=(\d+)", str(error.value))[1])
    assert fit(pd.read_csv(io.StringIO(title + TEXT), header=header)).llf == pytest.approx(LLF)


def test_a_title_in_polars():
    text = f"Sleep study,,\n{TEXT}".encode()
    with pytest.raises(tlmm.DataError, match="skip_rows=1"):
        fit(pl.read_csv(text))
    assert fit(pl.read_csv(text, skip_rows=1)).llf == pytest.approx(LLF)


@pytest.mark.parametrize("kind", [int, float])
def test_ids_that_mix_numbers_and_text_are_predicted_from_their_own_rows(kind):
    ids = pd.Series(["372a" if own == 372 else kind(own) for own in SLEEP["Subject"]], dtype=object)
    data = SLEEP.assign(Subject=ids)
    for formula in ("Reaction ~ Days + (1 | Subject)", "Reaction ~ Days + C(Subject)"):
        found = fit(data, formula)
        assert found.predict(data[:12]).to_numpy() == pytest.approx(found.fittedvalues[:12])


def test_the_advice_on_two_encodings_of_a_label():
    ids = "é" + SLEEP["Subject"].astype(str)
    ids[0] = unicodedata.normalize("NFD", ids[0])
    text = said(lambda: fit(SLEEP.assign(Subject=ids)))[1]
    cleaned = eval("ids" + re.search(r"with (\.str.*\))", text)[1])
    assert fit(SLEEP.assign(Subject=cleaned)).llf == pytest.approx(LLF)


def test_a_wrapped_header_in_backticks():
    data = SLEEP.rename(columns={"Days": "Days\n(awake)"})
    assert fit(data, "Reaction ~ `Days\n(awake)`\n + (1 | Subject)").llf == pytest.approx(LLF)
