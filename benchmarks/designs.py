"""The simulated data of the benchmarks."""

from functools import cache

import numpy as np
import pandas as pd

import tlmm
from tests.hard_data import autoregressive

GROWTH = "distance ~ age*Sex + (age | Subject)"
PANEL = "y ~ g*t + x + (t | id)"
INSTEVAL = "y ~ service + (1 | s) + (1 | d) + (1 | dept)"
PUPILS = "y ~ x + (1 | pupil) + (1 | teacher)"
HAM = (
    "Informed.liking ~ Product*Information + (1 | Consumer) + (1 | Product:Consumer)"
    " + (1 | Information:Consumer)"
)

TASTING = "y ~ kind*setting + (1|who) + (1|who:kind) + (1|who:setting) + (1|who:kind:setting)"
LAST_DIFFERENCE = 1.0
DROPOUT = 0.2  # the share of the subjects who have left by the last visit
MMRM = "y ~ arm * factor(visit) + x0 + x1 + x2 + x3 + x4"


def panel(subjects: int, phi: float = 0.0, seed: int = 1) -> pd.DataFrame:
    """Each subject has 4 to 12 visits near whole times. Effects and AR(1) errors are t(4)."""
    rng = np.random.default_rng(seed)
    counts = rng.integers(4, 13, subjects)
    who, visit = np.nonzero(np.arange(12) < counts[:, None])
    data = pd.DataFrame(
        {"id": who, "visit": visit + 1, "t": visit + rng.uniform(-0.3, 0.3, len(who))}
    )
    spread = rng.gamma(2, 0.5, subjects)[who] ** -0.5
    intercept, slope = rng.multivariate_normal([0, 0], [[4, 0.3], [0.3, 0.25]], subjects)[who].T
    errors = autoregressive(rng.normal(size=len(who)), visit, phi)
    data["g"], data["x"] = rng.integers(0, 2, subjects)[who], rng.normal(size=len(who))
    data["y"] = data.eval("10 + g + 0.5*t - 0.2*g*t + 0.3*x") + spread * (
        intercept + slope * data["t"] + errors
    )
    return data


def trial(rng: np.random.Generator, per_arm: int, visits: int, nu: float) -> pd.DataFrame:
    """Two arms that part steadily. A subject who drops out at random misses all later visits."""
    subjects = 2 * per_arm
    visit = np.arange(visits)
    progress = visit / (visits - 1)
    spread = 1 + progress / 2
    correlation = 0.3 + 0.7 * 0.6 ** np.abs(visit[:, None] - visit)
    scale = correlation * spread * spread[:, None]
    errors = rng.multivariate_normal(np.zeros(visits), scale, subjects, method="cholesky")
    if np.isfinite(nu):
        errors /= np.sqrt(rng.gamma(nu / 2, 2 / nu, (subjects, 1)))
    treated = np.arange(subjects) >= per_arm
    drops_out = rng.random(subjects) < DROPOUT
    attended = np.where(drops_out, rng.integers(1, visits, subjects), visits)
    data = pd.DataFrame(
        {
            "subject": np.repeat(np.arange(subjects), visits),
            "arm": np.repeat(np.where(treated, "active", "control"), visits),
            "visit": np.tile(visit, subjects),
            "y": (LAST_DIFFERENCE * np.outer(treated, progress) + errors).ravel(),
        }
    )
    return data[(visit < attended[:, None]).ravel()]


def large_trial(nu: float, seed: int = 1997) -> pd.DataFrame:
    """1,000 subjects with ten visits and five baseline covariates, for `MMRM`."""
    rng = np.random.default_rng(seed)
    data = trial(rng, per_arm=500, visits=10, nu=nu)
    baseline = rng.normal(size=(5, 1000))[:, data["subject"]]
    return data.assign(**{f"x{k}": values for k, values in enumerate(baseline)})


def tasting_panel(seed: int = 0) -> pd.DataFrame:
    """Eight assessors score three kinds in four settings, twice over, for `TASTING`."""
    rng = np.random.default_rng(seed)
    who, kind, setting, _ = np.indices((8, 3, 4, 2)).reshape(4, -1)
    y = rng.normal(size=len(who))
    for factors in ((who,), (who, kind), (who, setting), (who, kind, setting)):
        y += rng.normal(size=[codes.max() + 1 for codes in factors])[factors]
    labels = {"who": who, "kind": kind, "setting": setting}
    return pd.DataFrame(labels).map("level {}".format).assign(y=y)


def many_responses(count: int, rows: int = 500, seed: int = 1) -> pd.DataFrame:
    """Correlated t(6) responses y0, y1, ..., and a covariate x."""
    rng = np.random.default_rng(seed)
    normal = rng.normal(size=(rows, count)) @ (np.eye(count) + 0.2)
    responses = normal / np.sqrt(rng.gamma(3, 1 / 3, (rows, 1)))
    return pd.DataFrame(responses).add_prefix("y").assign(x=rng.normal(size=rows))


def nested(outer: int, seed: int = 1) -> pd.DataFrame:
    """Ten inner groups in each outer one, with four rows each."""
    rng, row = np.random.default_rng(seed), np.arange(40 * outer)
    data = pd.DataFrame({"g": row // 40, "h": row // 4 % 10, "x": rng.normal(size=len(row))})
    noise = (
        rng.normal(size=outer)[row // 40]
        + rng.normal(size=10 * outer)[row // 4]
        + rng.normal(size=len(row))
    )
    return data.assign(y=data["x"] + noise * rng.gamma(3, 1 / 3, outer)[row // 40] ** -0.5)


def schools_of_rooms(schools: int, seed: int = 1) -> pd.DataFrame:
    """Ten rooms of six rows in each school, with t(4) errors."""
    rng, room = np.random.default_rng(seed), np.arange(60 * schools) // 6
    x = rng.normal(size=len(room))
    effects = rng.normal(size=schools)[room // 10] + rng.normal(0, 0.7, 10 * schools)[room]
    y = x + effects + rng.standard_t(4, len(room))
    return pd.DataFrame({"school": room // 10, "room": room % 10, "x": x, "y": y})


def field_trial(seed: int = 1) -> pd.DataFrame:
    """500 genotypes on 50 by 30 plots, with a separable AR(1) trend and a t(4) nugget."""
    rng, (row, col) = np.random.default_rng(seed), np.indices((50, 30)).reshape(2, -1)
    of_rows, of_columns = (
        np.linalg.cholesky(phi ** np.abs(np.subtract.outer(np.arange(count), np.arange(count))))
        for phi, count in ((0.7, 50), (0.5, 30))
    )
    trend = (of_rows @ rng.normal(size=(50, 30)) @ of_columns.T).ravel()
    genotype = rng.permutation(len(row)) % 500
    y = trend + rng.normal(size=500)[genotype] + rng.standard_t(4, len(row)) / 2
    return pd.DataFrame({"row": row, "col": col, "genotype": genotype, "y": y})


def pupils_and_teachers(pupils: int, seed: int = 1) -> pd.DataFrame:
    """Five pupils to a teacher. Each meets 5 of 30 neighbouring teachers. Labels are shuffled."""
    rng, teachers = np.random.default_rng(seed), pupils // 5
    pupil = np.repeat(rng.permutation(pupils), 5)
    nearest = rng.integers(teachers - 29, size=(pupils, 1))
    chosen = rng.random((pupils, 30)).argsort(axis=1)[:, :5]
    teacher = rng.permutation(teachers)[(nearest + chosen).ravel()]
    x = rng.normal(size=len(pupil))
    effects = rng.normal(size=pupils)[pupil] + rng.normal(0, 0.5, teachers)[teacher]
    y = 0.3 * x + effects + rng.normal(size=len(pupil))
    return pd.DataFrame({"pupil": pupil, "teacher": teacher, "x": x, "y": y})


def long_series(rows: int, seed: int = 1) -> pd.DataFrame:
    """Twenty subjects with this many rows each."""
    rng, (who, visit) = np.random.default_rng(seed), np.divmod(np.arange(20 * rows), rows)
    noise = rng.normal(size=20)[who] + autoregressive(rng.normal(size=len(who)), visit, 0.6)
    return pd.DataFrame(
        {"id": who, "visit": visit, "y": noise * rng.gamma(3, 1 / 3, 20)[who] ** -0.5}
    )


def wiggle(seed: int = 1) -> pd.DataFrame:
    """A curve of 200 rows with t(3) errors."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 1, 200)
    return pd.DataFrame({"x": x, "y": np.sin(9 * x) + 0.2 * rng.standard_t(3, 200)})


@cache
def orthodont_truth(nu: float) -> tuple[pd.DataFrame, tlmm.Results]:
    """The design with a visit at 16 added, and the normal fit's values to simulate it from."""
    data = tlmm.datasets.load("orthodont")
    fit = tlmm.fit(GROWTH, data, tlmm.Normal(), reml=True)
    data = pd.concat([data, data.query("age == 14").assign(age=16)], ignore_index=True)
    return data, tlmm.Model(GROWTH, data, tlmm.StudentT(nu)).evaluate(
        fit.params, fit.random_scale, fit.error_scale
    )


@cache
def orthodont_fit() -> tuple[pd.DataFrame, tlmm.Results]:
    data = tlmm.datasets.load("orthodont")
    return data, tlmm.fit(GROWTH, data, tlmm.Normal(), reml=True)
