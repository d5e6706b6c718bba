import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import tlmm
from tests.support import GROWTH, assert_same_fit

CLEAN = tlmm.datasets.load("orthodont").astype({"Sex": object, "Subject": object})
NUMBER = pd.factorize(CLEAN["Subject"])[0]


def fit(data, formula=GROWTH, **options):
    return tlmm.fit(formula, data, tlmm.StudentT(by="Sex"), variance_by="Sex", **options)


@pytest.fixture(scope="module")
def clean():
    return fit(CLEAN)


FORMS = {
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "repeated index": lambda d: d.set_axis([0, 1] * 54),
    "gapped index": lambda d: d.set_axis(range(500, 176, -3)),
    "multi-level index": lambda d: d.set_index(["Subject", "age"], drop=False),
    "columns in the index": lambda d: d.set_index(["Subject", "age"]),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "string": lambda d: d.astype({"Sex": "string", "Subject": "string[pyarrow]"}),
    "categorical": lambda d: d.astype({"Sex": "category", "Subject": "category"}),
    "small types": lambda d: d.astype({"age": "uint8", "distance": "float32"}),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(
        distance=[decimal.Decimal(str(value)) for value in d["distance"]]
    ),
    "response as text": lambda d: d.astype({"distance": str}),
    "polars": lambda d: pl.from_pandas(d),
    "polars, lazy and categorical": lambda d: (
        pl.from_pandas(d).with_columns(pl.col("Sex").cast(pl.Categorical)).lazy()
    ),
    "arrow table": lambda d: pa.Table.from_pandas(d),
    "dict": lambda d: d.to_dict("list"),
    "integer labels": lambda d: d.assign(Subject=2**60 - NUMBER),
    "float labels": lambda d: d.assign(Subject=NUMBER / 2),
    "date labels": lambda d: d.assign(Subject=pd.to_datetime(NUMBER, unit="D")),
    "date objects": lambda d: d.assign(Subject=[datetime.date(2020, 1, 1 + k) for k in NUMBER]),
    "mixed labels": lambda d: d.assign(Subject=[k if k % 2 else f"s{k}" for k in NUMBER.tolist()]),
    "unused levels": lambda d: d.assign(
        Sex=pd.Categorical(d["Sex"], ["Boy", "Female", "Male"]),
        Subject=pd.Categorical(d["Subject"], ["none", *d["Subject"].unique()]),
    ),
    "empty rows": lambda d: d.reindex(range(-3, 112)),
    "missing in an unused column": lambda d: d.assign(note=None, other=np.nan),
}


@pytest.mark.parametrize("form", FORMS)
def test_same_fit(clean, form):
    assert_same_fit(fit(FORMS[form](CLEAN)), clean)


@pytest.mark.parametrize("column", CLEAN.columns)
@pytest.mark.parametrize("convert", [lambda d: d, pd.DataFrame.convert_dtypes, pl.from_pandas])
def test_one_row_mask_before_any_transform(column, convert):
    formula, lost = "scale(distance) ~ center(age)*Sex + (scale(age) | Subject)", [0, 4, 70]
    found = fit(
        convert(CLEAN.assign(**{column: CLEAN[column].mask(CLEAN.index.isin(lost))})), formula
    )
    assert_same_fit(found, fit(CLEAN.drop(index=lost), formula))
    assert found.n_dropped == 3 and "3 rows dropped" in str(found.summary())
    assert list(found.resid.index) == list(CLEAN.index.drop(lost))


def test_blank_text_is_missing():
    assert fit(CLEAN.assign(Subject=CLEAN["Subject"].mask(CLEAN.index < 2, " "))).n_dropped == 2


@pytest.mark.parametrize("column", ["age", "distance"])
@pytest.mark.parametrize(("times", "plus"), [(1e9, 0), (1e-9, 0), (1, 1e6)])
def test_units_and_origins_do_not_matter(clean, column, times, plus):
    found = fit(CLEAN.assign(**{column: CLEAN[column] * times + plus}))
    y, slope = (times, times) if column == "distance" else (1, 1 / times)
    assert found.converged and not found.singular
    assert_allclose(found.llf + 108 * np.log(y), clean.llf, atol=1e-6)
    for name in ("params", "bse"):
        assert_allclose(
            getattr(found, name).iloc[[1, 3]], slope * getattr(clean, name).iloc[[1, 3]], rtol=1e-5
        )
    assert_allclose(found.tidy()["df"].iloc[[1, 3]], clean.tidy()["df"].iloc[[1, 3]], rtol=1e-4)
    assert_allclose(found.resid, y * clean.resid, atol=1e-5 * y)
    ours, wanted = (
        one.variance_components().loc["Subject[age]", ["estimate", "se"]].astype(float)
        for one in (found, clean)
    )
    assert_allclose(ours, slope**2 * wanted, rtol=1e-4)


def test_rows_come_back_in_the_callers_order(clean):
    shuffled = CLEAN.sample(frac=1, random_state=1)
    found = fit(shuffled)
    pd.testing.assert_series_equal(
        found.fittedvalues, clean.fittedvalues[shuffled.index], rtol=1e-6
    )
    pd.testing.assert_frame_equal(
        found.random_effects["Subject"], clean.random_effects["Subject"], atol=1e-6
    )


def test_the_callers_data_are_neither_changed_nor_followed(clean):
    data = CLEAN.astype({"age": float})
    before = data.copy()
    found = fit(data)
    pd.testing.assert_frame_equal(data, before)
    data.loc[:, ["distance", "age"]] = 0.0
    assert_allclose(found.predict(level="population"), clean.predict(level="population"))


def test_subjects_with_fewer_rows_than_effects():
    data = CLEAN[(NUMBER % 3 > 0) | (CLEAN["age"] == 10)]
    assert_same_fit(fit(data, reml=False), fit(data, algorithm="px-em", tol=1e-12), rtol=1e-3)


def test_aliased_columns_are_dropped_by_name(clean):
    with pytest.warns(tlmm.TlmmWarning, match="Dropped 'months'"):
        found = fit(
            CLEAN.assign(months=12 * CLEAN["age"] + 3),
            "distance ~ age*Sex + months + (age | Subject)",
        )
    assert_same_fit(found, clean)
    assert "Dropped as aliased: months" in str(found.summary())
    with pytest.warns(tlmm.TlmmWarning, match="aliased"):
        predicted = found.predict(
            {"age": [9, 9], "months": [111, 50], "Sex": ["Male"] * 2}, level="population"
        )
    assert predicted.isna().tolist() == [False, True]
    with pytest.warns(tlmm.TlmmWarning, match="from the random term"):
        assert_same_fit(fit(CLEAN, "distance ~ age*Sex + (age + I(2*age) | Subject)"), clean)


def test_labels_that_look_alike_get_a_warning():
    with pytest.warns(tlmm.TlmmWarning, match="'M01', 'm01 '") as caught:
        fit(CLEAN.assign(Subject=CLEAN["Subject"].mask(CLEAN.index == 0, "m01 ")))
    assert caught[0].filename == __file__


def test_a_few_whole_numbers_as_text_are_a_factor_with_a_warning():
    with pytest.warns(tlmm.TlmmWarning, match=r"C\(age\)"):
        assert (
            len(tlmm.fit("distance ~ age + (1 | Subject)", CLEAN.astype({"age": str})).params) == 4
        )


def with_text(column, value):
    return CLEAN.assign(**{column: CLEAN[column].astype(str).mask(CLEAN.index == 5, value)})


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        ("distance ~ agee + (1 | Subject)", CLEAN, {}, "'agee'. Did you mean 'age'"),
        ("distance ~ log(Age) + (1 | Subject)", CLEAN, {}, "Did you mean 'age'"),
        ("distance ~ age + (1 | subject)", CLEAN, {}, "Did you mean 'Subject'"),
        (GROWTH, CLEAN, {"variance_by": "sex"}, "Did you mean 'Sex'"),
        (GROWTH, pd.DataFrame({"distance;age;Subject;Sex": ["1"]}), {}, "sep="),
        ("distance ~ log(age - 8) + (1 | Subject)", CLEAN, {}, r"log\(age - 8\).*27 rows"),
        ("log(distance - 20) ~ age", CLEAN, {}, r"log\(distance - 20\).*undefined"),
        (GROWTH, CLEAN.assign(age=CLEAN["age"].replace(8, np.inf)), {}, "'age' has infinite"),
        ("Sex ~ age + (1 | Subject)", CLEAN, {}, "'Sex' holds text"),
        (GROWTH, with_text("age", "n/a"), {}, "'age'.*'n/a'.*na_values"),
        (GROWTH, with_text("distance", "."), {}, "'distance'.*na_values"),
        (GROWTH, CLEAN.assign(age=[f"{age},5" for age in CLEAN["age"]]), {}, "'age'.*decimal=','"),
        (GROWTH, CLEAN.assign(age=pd.to_datetime(CLEAN["age"], unit="D")), {}, "'age' holds dates"),
        (GROWTH, CLEAN.assign(distance=3.0), {}, "'distance' is constant"),
        (GROWTH, CLEAN.assign(distance=0.1 * CLEAN["age"] + 7), {}, "fit 'distance' perfectly"),
        (
            GROWTH,
            CLEAN.assign(distance=np.sqrt(NUMBER)),
            {},
            "random effects fit 'distance' perfectly",
        ),
        ("distance ~ age + (1 | Subject)", CLEAN.head(4), {}, "'Subject' has only one level"),
        ("distance ~ 1 + (1 | Subject)", CLEAN[CLEAN["age"] == 8], {}, "'Subject' has one row"),
        (GROWTH, CLEAN, {"family": tlmm.StudentT(by="age")}, "'age' changes within Subject 'F01'"),
        (GROWTH, CLEAN, {"family": tlmm.StudentT({"Male": 4}, "Sex")}, "levels of 'Sex'"),
        (GROWTH, CLEAN.assign(w=NUMBER), {"weights": "w"}, "'w' must be positive"),
        (GROWTH, CLEAN, {"weights": np.ones(108)}, "name of a column"),
        (GROWTH, CLEAN.assign(age=np.nan), {}, "No rows are left.*'age' in 108"),
        (GROWTH, CLEAN.head(0), {}, "No rows are left"),
        (GROWTH, pd.concat([CLEAN, CLEAN["age"]], axis=1), {}, "several columns named 'age'"),
        (GROWTH, [1, 2], {}, "must be a pandas"),
    ],
)
def test_bad_input_is_named(formula, data, options, message):
    with pytest.raises(tlmm.TlmmError, match=message):
        tlmm.fit(formula, data, **options)


@pytest.mark.parametrize("nu", [0, -1, np.nan, "4"])
def test_nu_must_be_positive(nu):
    for family in (tlmm.StudentT, tlmm.IndependentT):
        with pytest.raises(tlmm.ModelError, match="positive number"):
            family(nu)


@pytest.mark.parametrize(
    ("cells", "advice"),
    [
        (["1,422,941", "749,100"], "with thousands=','\\."),
        (["1,234.5", "12,100"], "with thousands=','\\."),
        (["12,34,567", "1,100"], "with thousands=','\\."),
        (["1,234", "2,5"], "with decimal=','\\."),
        (["0,125", "0,250"], "with decimal=','\\."),
        (["1.234,5", "2,5"], "with decimal=',', thousands='.'"),
        (["1,234", "2,500"], "thousands=',' if that is 1234, or with decimal=',' if it is 1.234"),
    ],
)
def test_commas_get_the_advice_that_the_values_allow(cells, advice):
    with pytest.raises(tlmm.DataError, match=advice):
        tlmm.fit("y ~ 1", {"y": cells * 5})


@pytest.mark.parametrize("dtype", [object, "string[pyarrow]", "category"])
def test_levels_may_start_with_a_digit(orthodont, dtype):
    arm = pd.Series(np.where(orthodont["age"] > 10, "5 mg", "placebo")).astype(dtype)
    fit = tlmm.fit("distance ~ arm + (1 | Subject)", orthodont.assign(arm=arm), tlmm.Normal())
    assert list(fit.params.index) == ["Intercept", "arm[T.placebo]"]


def test_bytes_in_another_encoding_are_named_with_the_way_out():
    data = tlmm.datasets.load("orthodont")
    data["Sex"] = [{"Male": b"gar\xe7on", "Female": b"fille"}[sex] for sex in data["Sex"]]
    with pytest.raises(tlmm.DataError, match=r"'Sex' holds bytes.*encoding='latin-1'"):
        tlmm.fit("distance ~ Sex + (1 | Subject)", data)
