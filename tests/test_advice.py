"""Each case is a mistake, a pattern in the error that it gets, and that error's advice followed."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import tlmm
from tlmm import AR, CAR1, CompoundSymmetry, IndependentT, Normal, StudentT, Unstructured

SLOPE, FIXED = "y ~ t + (1 | id)", "y ~ t"
NESTED, CROSSED, BOTH = "y ~ t + (1 | site/id)", "y ~ t + (1 | id) + (1 | item)", "y + z ~ t"


def _data():
    rng, row = np.random.default_rng(3), np.arange(96)
    data = pd.DataFrame({"id": row // 8, "t": row % 8, "site": row // 24, "item": row * 5 % 7})
    shared = rng.normal(size=12)[data["id"]] + rng.normal(size=7)[data["item"]]
    return data.assign(
        y=shared + rng.standard_t(5, 96),
        z=shared + rng.normal(size=96),
        half=data["t"] // 4,
        visit=data["t"] % 4,
        row=row,
        uneven=data["t"] + rng.uniform(0, 0.5, 96),
        week=[f"week {t}" for t in data["t"]],
    )


DATA = _data()
GAPS = DATA.assign(y=DATA["y"].mask(DATA["row"] % 9 == 0))
PRIOR = {"family": Normal(), "prior": tlmm.Prior(error_df=2, error_scale=1.0)}


def fit(formula=SLOPE, data=DATA, family=Normal(), **options):  # noqa: B008
    return tlmm.fit(formula, data, family, **options)


@cache
def plain():
    return fit()


def planned(nu):
    return tlmm.Model(SLOPE, DATA).evaluate([0, 1], random_scale=1, error_scale=1, nu=nu)


def case(pattern, mistake, *ways_out):
    return pytest.param(pattern, mistake, ways_out, id=pattern[:40])


def of_fit(pattern, mistake, *changes):
    """The options of a fit, and then the changes to them that the message asks for."""
    ways_out = [lambda change=change: fit(**mistake | change) for change in changes]
    return case(pattern, lambda: fit(**mistake), *ways_out)


# fmt: off
CASES = [
    of_fit("IndependentT.*or tlmm.Normal", {"formula": CROSSED, "family": StudentT()},
           {"family": IndependentT()}, {"family": Normal()}),
    of_fit("with groups=", {"formula": FIXED, "correlation": AR(1, "t")}, {"groups": "id"}),
    of_fit("say with groups=", {"formula": CROSSED, "correlation": AR(1, "t")}, {"groups": "id"}),
    of_fit("no effect here.*Leave it out", {"formula": NESTED, "groups": "id"},
           {"groups": None}),
    of_fit("leave out groups=, or name", {"groups": "site", "correlation": CAR1("row")},
           {"groups": None}, {"groups": "id"}),
    of_fit("pass groups='id', or leave", {"correlation": CompoundSymmetry()},
           {"formula": FIXED, "groups": "id"}, {"correlation": None}),
    of_fit(r"pass groups=\['id', 'half'\]",
           {"formula": "y ~ t + (1 | id/half)", "correlation": CompoundSymmetry()},
           {"formula": SLOPE, "groups": ["id", "half"]}),
    of_fit("Leave out variance_by",
           {"formula": FIXED, "groups": ["id", "half"], "correlation": Unstructured("visit"),
            "variance_by": "visit"}, {"variance_by": None}),
    of_fit("finer grouping with groups=", {"correlation": AR(1, "visit")},
           {"groups": ["id", "half"]}, {"correlation": CAR1("uneven")}),
    of_fit("^(?!.*use CAR1).*finer grouping", {"correlation": CAR1("visit")},
           {"groups": ["id", "half"]}),
    of_fit("step=, or use CAR1", {"data": DATA.assign(t=DATA["t"] / 2), "correlation": AR(1, "t")},
           {"correlation": AR(1, "t", step=0.5)}, {"correlation": CAR1("t")}),
    of_fit("ordered categorical", {"correlation": AR(1, "week")},
           {"data": DATA.assign(week=pd.Categorical(DATA["week"], ordered=True))}),
    of_fit("Group the times into visits, or use CAR1",
           {"formula": FIXED, "groups": "id", "correlation": Unstructured("uneven")},
           {"correlation": CAR1("uneven")}),
    of_fit("'__b'.*Rename it", {"formula": "y ~ f", "data": DATA.assign(f=["A", "__b"] * 48)},
           {"data": DATA.assign(f=["A", "b"] * 48)}),
    of_fit("has one row.*Remove the term", {"formula": "y ~ t + (1 | row)"}, {"formula": FIXED}),
    of_fit("one at a time", {"formula": "y + z ~ (1 | id) + (1 | item)"}, {"formula": CROSSED}),
    of_fit("nu_random needs", {"formula": FIXED, "family": IndependentT(nu_random=4)},
           {"family": IndependentT()}, {"formula": SLOPE}),
    of_fit("constant within subjects", {"family": StudentT(by="half")},
           {"family": StudentT(by="site")}),
    of_fit("cov_type='robust'", {"formula": CROSSED, "cov_type": "sandwich"},
           {"cov_type": "robust"}),
    of_fit("Add family=tlmm.Normal", PRIOR | {"family": None}, {"family": Normal()},
           {"prior": None}),
    of_fit("Leave out algorithm=", {"family": IndependentT(), "algorithm": "mcecm", "reml": True},
           {"algorithm": "auto"}),
    of_fit("Leave out algo", {"formula": CROSSED, "algorithm": "px-em"}, {"algorithm": "auto"}),
    of_fit("Leave start= out", {"formula": NESTED, "start": "pinheiro"}, {"start": None}),
    case("new_subjects=True.*level='population'", lambda: plain().predict(DATA.assign(id=99)),
         lambda: plain().predict(DATA.assign(id=99), new_subjects=True),
         lambda: plain().predict(DATA.assign(id=99), level="population")),
    case("lack 'id'.*level='population'", lambda: plain().predict(DATA[["t"]]),
         lambda: plain().predict(DATA[["t"]], level="population")),
    case("lack 't'. Add the column.$", lambda: plain().predict(DATA[["id"]]),
         lambda: plain().predict(DATA[["id", "t"]])),
    case(r"center\(\) or scale", lambda: fit("y ~ I(t - t.mean())").predict(DATA),
         lambda: fit("y ~ center(t)").predict(DATA)),
    case("other rows.*as a column", lambda: fit("y ~ I(t / max(t))").predict(DATA),
         lambda: fit("y ~ u", DATA.assign(u=DATA["t"] / 7)).predict({"u": [0.5]})),
    case("interval='confidence'",
         lambda: fit(correlation=tlmm.Known(np.eye(8))).predict(DATA, interval="prediction"),
         lambda: fit(correlation=tlmm.Known(np.eye(8))).predict(DATA, interval="confidence")),
    case(r"impute\('draw', seed", lambda: plain().impute(seed=1),
         lambda: plain().impute("draw", seed=1)),
    case("without prior=", lambda: fit(**PRIOR).profile_nu(), lambda: plain().profile_nu([4, 8])),
    case(r"conf_int\(method='profile'\)",
         lambda: fit(family=tlmm.ContaminatedNormal(0.1, 9)).profile_nu(),
         lambda: fit(family=tlmm.ContaminatedNormal(0.1, 9)).conf_int(method="profile")),
    case("method='wald'", lambda: fit(**PRIOR).conf_int(method="profile"),
         lambda: fit(**PRIOR).conf_int(method="wald")),
    case(r"IndependentT\(\) first", lambda: fit(CROSSED).profile_nu(),
         lambda: fit(CROSSED, family=IndependentT()).profile_nu([4, 8])),
    case("parametric", lambda: fit(CROSSED).bootstrap(2, kind="subject"),
         lambda: fit(CROSSED).bootstrap(2, kind="parametric")),
    case(r"influence\(groups='i", lambda: fit(CROSSED).influence(),
         lambda: fit(CROSSED).influence(groups="item")),
    case("method='exact'", lambda: fit(CROSSED).influence("one-step", groups="item"),
         lambda: fit(CROSSED).influence("exact", groups="item")),
    case("scales=True", lambda: planned(nu=1.5).r_squared(),
         lambda: planned(nu=1.5).r_squared(scales=True)),
    case("Leave out reml=True",
         lambda: tlmm.lrt(fit("y ~ (1 | id)", reml=True), fit(reml=True)),
         lambda: tlmm.lrt(fit("y ~ (1 | id)"), plain())),
    case("Leave out reml=", lambda: tlmm.lrt(fit("y ~ (1 | id)", reml=False), fit(reml=True)),
         lambda: tlmm.lrt(fit("y ~ (1 | id)"), plain())),
    case("smaller first", lambda: tlmm.lrt(plain(), fit(FIXED)),
         lambda: tlmm.lrt(fit(FIXED), plain())),
    case("drop those rows", lambda: tlmm.lrt(fit(FIXED, GAPS), plain()),
         lambda: tlmm.lrt(fit(FIXED, GAPS.dropna()), fit(data=GAPS.dropna()))),
    case(r"as in y1 \+ y2 ~ x\.$", lambda: plain().conditional("y"),
         lambda: fit(BOTH).conditional("y")),
    case("alpha=0.1 .* pass se=True", lambda: fit(BOTH).conditional("y", alpha=0.1),
         lambda: fit(BOTH).conditional("y", se=True, alpha=0.1)),
    case("alpha=0.1 .* pass interval=", lambda: plain().predict(alpha=0.1),
         lambda: plain().predict(interval="confidence", alpha=0.1),
         lambda: plain().predict(interval="prediction", alpha=0.1)),
    case(r"impute\(\) or marginal_correlation",
         lambda: fit(BOTH + " + (1 | id)").conditional("y"),
         lambda: fit(BOTH + " + (1 | id)").marginal_correlation()),
    case(r"or impute\(\)\.$", lambda: fit(BOTH, family=IndependentT(4)).conditional("y"),
         lambda: fit(BOTH, family=IndependentT(4)).impute()),
    case(r"Model.fit\(\)",
         lambda: plain().model.evaluate([0, 0], 1, 1).influence(),
         lambda: plain().model.fit().influence()),
    case("'random_scale'.* too", lambda: plain().model.evaluate([0, 0], error_scale=1),
         lambda: plain().model.evaluate([0, 0], random_scale=1, error_scale=1)),
]
# fmt: on


@pytest.mark.parametrize(("pattern", "mistake", "ways_out"), CASES)
def test_following_the_advice_ends_the_error(pattern, mistake, ways_out):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tlmm.TlmmWarning)
        with pytest.raises(tlmm.TlmmError, match=pattern):
            mistake()
        for way_out in ways_out:
            assert way_out() is not None
