"""Simulated data that are hard to fit, by kind and seed. The benchmarks draw on them too."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import tlmm

Case = tuple[str, pd.DataFrame, dict[str, Any]]
SLOPES = "y ~ t + x + (t | id)"
CROSSED = "y ~ between + within + (1 | person) + (1 | item)"
CROSSED_SLOPE = "y ~ between + within + (within | person) + (1 | item)"
CROSSED_TRUTH = np.array([5, 0.5, 0.3])
SCHOOLS = "y ~ arm + method + x + (1 | school/room)"
SCHOOLS_TRUTH = np.array([5, 0.5, 0.3, 1])
VAN_DYK = "y ~ 1 + (0 + z1 + z2 + z3 | id)"
VAN_DYK_VARIANCES = (0.25, 1, 4, 9, 16, 25, 36, 49, 64, 81)
SHARES = (0, 0.05, 0.1, 0.25)
ROW_NUS = (1.5, 3, 10, np.inf)


def autoregressive(noise: np.ndarray, visit: np.ndarray, phi: float) -> np.ndarray:
    """Unit-variance AR(1) errors, for rows in order whose visits count from 0."""
    errors = noise.copy()
    for later in range(1, visit.max() + 1):
        at = np.flatnonzero(visit == later)
        errors[at] = phi * errors[at - 1] + np.sqrt(1 - phi**2) * noise[at]
    return errors


def van_dyk(rng: np.random.Generator, variance: float) -> pd.DataFrame:
    """Van Dyk (2000), section 4: 30 subjects of three rows, with three random slopes."""
    who, Z = np.repeat(np.arange(30), 3), rng.normal(size=(90, 3))
    y = (
        1
        + (Z * (rng.normal(size=(30, 3)) * [1, 2, 3])[who]).sum(axis=1)
        + rng.normal(0, variance**0.5, 90)
    )
    return pd.DataFrame(Z, columns=["z1", "z2", "z3"]).assign(id=who, y=y)


def contaminated(
    rng: np.random.Generator, in_effects: float, in_errors: float, factor: float
) -> pd.DataFrame:
    """Pinheiro, Liu and Wu (2001), section 5.2.

    A share of the effects and of the errors is multiplied by `factor`.
    """
    who, t = np.repeat(np.arange(27), 4), np.tile([8.0, 10, 12, 14], 27)
    effects = (
        rng.normal(size=(27, 2)) * [2, 0.15] * np.where(rng.random((27, 1)) < in_effects, factor, 1)
    )
    errors = rng.normal(size=108) * np.where(rng.random(108) < in_errors, factor, 1)
    return pd.DataFrame(
        {"id": who, "t": t, "y": 17 + effects[who, 0] + (0.8 + effects[who, 1]) * t + errors}
    )


def row_errors(rng: np.random.Generator, nu: float, size: int) -> np.ndarray:
    """Independent errors of scale 1: t, or normal for an infinite nu."""
    return rng.standard_t(nu, size) if np.isfinite(nu) else rng.normal(size=size)


def people_and_items(
    rng: np.random.Generator,
    people: int,
    items: int,
    nu: float,
    roots: tuple[float, float, float] = (1, 0.7, 0),
) -> pd.DataFrame:
    """Every person answers every item, with normal effects and the fixed effects `CROSSED_TRUTH`.

    The condition `between` varies between items, and `within` within both people and items.
    `roots` are the standard deviations of people, of items, and of people's slopes on `within`.
    """
    person, item = np.divmod(np.arange(people * items), items)
    between = item % 2 - 0.5
    within = (person + item // 2) % 2 - 0.5
    of_people, of_items, of_slopes = roots
    y = (
        np.column_stack([np.ones(len(item)), between, within]) @ CROSSED_TRUTH
        + rng.normal(0, of_people, people)[person]
        + rng.normal(0, of_items, items)[item]
        + rng.normal(0, of_slopes, people)[person] * within
        + row_errors(rng, nu, len(item))
    )
    return pd.DataFrame(
        {"person": person, "item": item, "between": between, "within": within, "y": y}
    )


def schools(
    rng: np.random.Generator, nu: float, pupils: int = 4, roots: tuple[float, float] = (1, 0.7)
) -> pd.DataFrame:
    """Twelve schools of three rooms, with normal effects and the fixed effects `SCHOOLS_TRUTH`.

    `arm` varies between schools, `method` between rooms and `x` between pupils. `roots` are the
    standard deviations of schools and of rooms.
    """
    room = np.arange(36 * pupils) // pupils
    school = room // 3
    data = pd.DataFrame({"school": school, "room": room % 3})
    data = data.assign(arm=school % 2, method=room % 3 - 1, x=rng.normal(size=len(room)))
    of_schools, of_rooms = roots
    y = (
        np.column_stack([np.ones(len(room)), data[["arm", "method", "x"]]]) @ SCHOOLS_TRUTH
        + rng.normal(0, of_schools, 12)[school]
        + rng.normal(0, of_rooms, 36)[room]
        + row_errors(rng, nu, len(room))
    )
    return data.assign(y=y)


def curve(rng: np.random.Generator, rows: int, nu: float, height: float = 1) -> pd.DataFrame:
    """A sine wave of this height at random places, with errors of root scale 0.3."""
    x = rng.uniform(size=rows)
    return pd.DataFrame({"x": x, "y": height * np.sin(7 * x) + 0.3 * row_errors(rng, nu, rows)})


def growth(
    rng: np.random.Generator,
    sizes: Any = (6,) * 25,
    factor: Any = ((1.5, 0), (0.2, 0.4)),
    nu: float = 5,
    phi: float = 0,
) -> pd.DataFrame:
    """Random intercepts and slopes whose scale matrix is factor @ factor.T."""
    who, visit = np.nonzero(np.arange(max(sizes)) < np.array(sizes)[:, None])
    effects = (rng.normal(size=(len(sizes), 2)) @ np.transpose(factor))[who]
    noise = (
        effects[:, 0]
        + effects[:, 1] * visit
        + autoregressive(rng.normal(size=len(who)), visit, phi)
    )
    spread = rng.gamma(nu / 2, 2 / nu, len(sizes))[who] ** -0.5 if np.isfinite(nu) else 1
    x = rng.normal(size=len(who))
    return pd.DataFrame({"id": who, "t": visit, "x": x, "y": 5 + visit + x + spread * noise})


def one_outlier(rng: np.random.Generator) -> Case:
    data = growth(rng, nu=np.inf)
    data.loc[rng.integers(len(data)), "y"] += 1e6
    return SLOPES, data, {}


def six_effects(rng: np.random.Generator) -> Case:
    who, Z = np.repeat(np.arange(30), 10), rng.normal(size=(300, 5))
    effects = (
        rng.normal(size=(30, 6)) @ (rng.normal(size=(6, 6)) * rng.choice([0, 0.2, 1], (6, 1)))
    )[who]
    noise = effects[:, 0] + (Z * effects[:, 1:]).sum(axis=1) + rng.normal(size=300)
    data = pd.DataFrame(Z, columns=list("abcde")).assign(
        id=who, y=noise * rng.gamma(3, 1 / 3, 30)[who] ** -0.5
    )
    return "y ~ a + (a + b + c + d + e | id)", data, {}


def three_responses(rng: np.random.Generator) -> Case:
    who, t = np.divmod(np.arange(150), 5)
    values = (rng.normal(size=(30, 3)) @ rng.normal(size=(3, 3)))[who] + rng.normal(
        size=(150, 3)
    ) @ rng.normal(size=(3, 3))
    values = np.where(
        rng.random((150, 3)) < 0.4, np.nan, values * rng.gamma(3, 1 / 3, (30, 1))[who] ** -0.5
    )
    return (
        "u + v + w ~ t + (1 | id)",
        pd.DataFrame(values, columns=list("uvw")).assign(id=who, t=t),
        {},
    )


def crossed(rng: np.random.Generator) -> Case:
    """Ten people by eight items with a fifth of the answers missing. A variance may be zero."""
    roots = (rng.choice([0, 1, 3]), rng.choice([0, 0.7]), 0)
    data = people_and_items(rng, 10, 8, rng.choice(ROW_NUS), roots)
    return CROSSED, data[rng.random(len(data)) > 0.2], {}


def crossed_slopes(rng: np.random.Generator) -> Case:
    roots = (1, 0.7, rng.choice([0, 0.3, 1]))
    return CROSSED_SLOPE, people_and_items(rng, 12, 16, rng.choice(ROW_NUS), roots), {}


def nested(rng: np.random.Generator) -> Case:
    roots = (rng.choice([0, 1, 3]), rng.choice([0, 0.7]))
    return SCHOOLS, schools(rng, rng.choice(ROW_NUS), rng.choice([2, 4]), roots), {}


def smooth(rng: np.random.Generator, sizes: Any = (40, 150)) -> Case:
    data = curve(rng, rng.choice(sizes), rng.choice(ROW_NUS), height=rng.choice([0, 1, 5]))
    return "y ~ s(x, k=10)", data, {}


def serial(structure: Any, rng: np.random.Generator, subjects: int = 30) -> Case:
    """Subjects with dropout, whose errors are a random intercept plus AR(1)."""
    phi, factor = rng.choice([-0.5, 0.3, 0.9]), [[rng.choice([0, 1]), 0], [0, 0]]
    data = growth(rng, rng.choice([3, 5, 5, 5], subjects), factor, phi=phi)
    return "y ~ t + x", data, {"groups": "id", "correlation": structure}


def spatial(rng: np.random.Generator, fields: int = 10) -> Case:
    """Fields of twelve places each."""
    places = rng.uniform(0, 10, (fields, 12, 2))
    distances = np.linalg.norm(places[:, :, None] - places[:, None], axis=-1)
    scale = 0.8 * np.exp(-distances / rng.choice([1, 4])) + 0.2 * np.eye(12)
    y = np.linalg.cholesky(scale) @ rng.normal(size=(fields, 12, 1))
    data = pd.DataFrame(places.reshape(-1, 2), columns=["east", "north"])
    kind = rng.choice(["exponential", "gaussian", "spherical"])
    structure = tlmm.Spatial(["east", "north"], str(kind), nugget=True)
    data = data.assign(id=np.arange(y.size) // 12, y=y.ravel())
    return "y ~ east", data, {"groups": "id", "correlation": structure}


def growing_scale(rng: np.random.Generator) -> Case:
    data = growth(rng)
    data["y"] += np.exp(rng.choice([0, 0.3, 1]) * data["t"]) * rng.normal(size=len(data))
    return SLOPES, data, {"variance": "t + x"}


def censored(rng: np.random.Generator) -> Case:
    data = growth(rng, factor=[[rng.choice([0, 1, 3]), 0], [0, 0]], nu=rng.choice(ROW_NUS))
    limit = data["y"].quantile(rng.choice([0.1, 0.4, 0.7]))
    data = data.assign(low=data["y"] < limit, y=data["y"].clip(lower=limit))
    return "y ~ t + x + (1 | id)", data, {"censored": tlmm.Censored(below="low")}


def skewed(rng: np.random.Generator, subjects: int = 40) -> Case:
    """The intercepts, the slopes and the errors may each have a long tail on either side."""
    data = growth(rng, [6] * subjects, nu=rng.choice([4, np.inf]))
    intercepts, slopes = rng.exponential(size=(2, subjects))[:, data["id"]]
    parts = np.array([3 * intercepts, slopes * data["t"], 2 * rng.exponential(size=len(data))])
    return SLOPES, data.assign(y=data["y"] + rng.choice([-1, 0, 1], 3) @ parts), {}


def few_large(rng: np.random.Generator) -> Case:
    sizes = rng.integers(20, 60, rng.choice([4, 8]))
    return "y ~ t + x + (1 | id)", growth(rng, sizes, [[1.5, 0], [0, 0]], rng.choice(ROW_NUS)), {}


def ties(rng: np.random.Generator) -> Case:
    """Scores on a coarse scale, which for some subjects never change."""
    data = growth(rng, [4] * 40, [[1.5, 0], [0, 0]])
    scores = np.round((data["y"] - data["t"] - data["x"]) / rng.choice([1, 2]))
    return "y ~ t + (1 | id)", data.assign(y=scores), {}


def far_covariate(rng: np.random.Generator) -> Case:
    data = growth(rng)
    data.loc[rng.choice(len(data), rng.choice([1, 3])), "x"] = rng.choice([20, 999])
    return SLOPES, data, {}


def bounded_kernel(rng: np.random.Generator, fields: int = 10) -> Case:
    formula, data, options = spatial(rng, fields)
    coordinates, kind = [(["east", "north"], "spherical"), ("east", "linear")][rng.integers(2)]
    kernel = tlmm.Spatial(coordinates, kind, nugget=True)
    return formula, data, options | {"correlation": kernel}


def strong_correlation(rng: np.random.Generator, subjects: int = 20) -> Case:
    data = growth(rng, [10] * subjects, [[1.5, 0], [0, 0]], phi=rng.choice([-0.98, 0.98]))
    return "y ~ t + x + (1 | id)", data, {"correlation": tlmm.AR(1, time="t")}


def one_huge_subject(rng: np.random.Generator) -> Case:
    data = growth(rng, sizes=[*rng.choice([1, 1, 2, 3, 8], 22), 4900, 6], factor=[[1.5, 0], [0, 0]])
    return "y ~ x + (x | id)", data.assign(y=data["y"] - data["t"]), {}


def few_levels(rng: np.random.Generator) -> Case:
    roots = (rng.choice([0, 0.1, 1]), rng.choice([0, 0.7]), 0)
    data = people_and_items(rng, 6, 1040, rng.choice(ROW_NUS), roots)
    return CROSSED, data[rng.random(len(data)) > 0.2], {}


STRUCTURES = {
    "ARMA(1, 1)": tlmm.ARMA(1, 1, time="t"),
    "Toeplitz": tlmm.Toeplitz("t"),
    "ante-dependence": tlmm.AnteDependence("t"),
    "damped exponential": tlmm.DampedExponential("t"),
}

# A kind's place here is part of its seeds, so a new kind goes at the end.
KINDS: dict[str, Callable[[np.random.Generator], Case]] = {
    "van Dyk's design": lambda rng: (VAN_DYK, van_dyk(rng, rng.choice(VAN_DYK_VARIANCES)), {}),
    "contamination": lambda rng: (
        "y ~ t + (t | id)",
        contaminated(rng, *rng.choice(SHARES, 2), rng.choice([2, 4])),
        {},
    ),
    "zero variances": lambda rng: (
        SLOPES,
        growth(rng, factor=np.diag(rng.choice([0, 0, 1], 2))),
        {},
    ),
    "correlation +-1": lambda rng: (
        SLOPES,
        growth(rng, factor=[[1.5, 0], [rng.choice([-0.4, 0.4]), 0]]),
        {},
    ),
    "five subjects": lambda rng: (SLOPES, growth(rng, sizes=[6] * 5), {}),
    "unbalanced": lambda rng: (
        SLOPES,
        growth(rng, sizes=[*rng.choice([1, 1, 2, 3, 8], 22), 40, 6]),
        {},
    ),
    "nu 0.7 to infinite": lambda rng: (
        SLOPES,
        growth(rng, nu=rng.choice([0.7, 1, 2, 30, np.inf])),
        {},
    ),
    "outlier of 1e6": one_outlier,
    "subjects 1e6 apart": lambda rng: (
        SLOPES,
        growth(rng, factor=np.diag([1e6, rng.choice([0.4, 1e6])])),
        {},
    ),
    "phi +-0.98": strong_correlation,
    "six effects": six_effects,
    "three responses": three_responses,
    "crossed": crossed,
    "crossed slopes": crossed_slopes,
    "nested": nested,
    "smooth": smooth,
    **{name: partial(serial, structure) for name, structure in STRUCTURES.items()},
    "spatial": spatial,
    "variance formula": growing_scale,
    "censored": censored,
    "skewed": skewed,
    "few large subjects": few_large,
    "ties": ties,
    "outlying covariate": far_covariate,
    "bounded kernel": bounded_kernel,
}
LARGE: dict[str, Callable[[np.random.Generator], Case]] = {
    "5,000 rows, zero variances": lambda rng: (
        SLOPES,
        growth(rng, [6] * 834, np.diag(rng.choice([0, 0, 1], 2))),
        {},
    ),
    "5,000 rows, unbalanced": one_huge_subject,
    "5,000 rows, phi +-0.98": partial(strong_correlation, subjects=500),
    "5,000 rows, crossed": few_levels,
    "5,000 rows, smooth": partial(smooth, sizes=[5000]),
    "5,000 rows, ARMA(1, 1)": partial(serial, STRUCTURES["ARMA(1, 1)"], subjects=1112),
    "5,000 rows, bounded kernel": partial(bounded_kernel, fields=417),
    "5,000 rows, skewed": partial(skewed, subjects=834),
}
KINDS |= LARGE


def case(kind: str, seed: int) -> Case:
    return KINDS[kind](np.random.default_rng([list(KINDS).index(kind), seed]))


def hard_model(kind, seed, family):
    formula, data, options = case(kind, seed)
    return tlmm.Model(formula, data, family, **options)
