"""Models that join tlmm's features in pairs, and what must hold for each of them.

`test_pairs.py` tries a sample, and `benchmarks/feature_pairs.py` all of them.
"""

import inspect
import itertools
import pickle
import re
import traceback
from dataclasses import astuple, is_dataclass

import numpy as np
import pandas as pd
from matplotlib import pyplot

import tlmm
from tests.support import said
from tlmm.likelihood import support
from tlmm.likelihood.support import Feature, Support

# The first level of each feature is its default.
FEATURES = {
    "family": {
        "default": None,
        "normal": tlmm.Normal(),
        "t": tlmm.StudentT(),
        "t by arm": tlmm.StudentT(by="arm"),
        "slash": tlmm.Slash(),
        "contaminated": tlmm.ContaminatedNormal(),
        "t rows": tlmm.IndependentT(),
        "skew t": tlmm.SkewT(),
        "skew t rows": tlmm.IndependentT(skew=True),
    },
    "random": {
        "intercept": " + (1 | id)",
        "none": "",
        "slope": " + (t | id)",
        "independent": " + (t || id)",
        "nested": " + (1 | id/phase)",
        "crossed": " + (1 | id) + (1 | rater)",
        "smooth": " + s(x, k=5) + (1 | id)",
    },
    "correlation": {
        "none": None,
        "AR": tlmm.AR(1, "t"),
        "AR by arm": tlmm.AR(1, "t", by="arm"),
        "MA": tlmm.ARMA(0, 1, "t"),
        "CAR1": tlmm.CAR1("when"),
        "compound": tlmm.CompoundSymmetry(),
        "unstructured": tlmm.Unstructured("t"),
        "spatial": tlmm.Spatial(["when", "w"]),
    },
    "variance": {
        "constant": {},
        "by arm": {"variance_by": "arm"},
        "formula": {"variance": "x"},
        "fitted": {"variance": "log(fitted())"},
        "weights": {"weights": "w"},
    },
    "censoring": {"none": None, "below": tlmm.Censored(below="low")},
    "responses": {"one": "y", "two": "y + y2"},
    "missing": {"none": [], "responses": ["y", "y2"], "covariate": ["x"]},
    "reml": {"auto": "auto", "no": False, "yes": True},
    "inference": {
        "auto": {},
        **{
            name: {"cov_type": name}
            for name in ("robust", "observed", "expected", "sandwich", "cr2", "cr3")
        },
        "kenward-roger": {"df_method": "kenward-roger", "reml": True},
    },
}


def all_pairs():
    levels = [(name, level) for name, own in FEATURES.items() for level in own]
    return [pair for pair in itertools.combinations(levels, 2) if pair[0][0] != pair[1][0]]


def value(case, name):
    return FEATURES[name][case.get(name, next(iter(FEATURES[name])))]


def data_of(case, seed):
    """Thirty subjects of four visits, with heavy tails and something for each feature to find."""
    rng = np.random.default_rng(seed)
    who, t = np.divmod(np.arange(120), 4)
    data = pd.DataFrame({"id": who, "t": t, "arm": np.where(who % 2, "drug", "placebo")})
    data = data.assign(
        phase=t // 2,
        rater=rng.integers(6, size=120),
        x=rng.normal(size=120),
        w=rng.uniform(0.5, 2, 120),
        when=t + rng.uniform(-0.3, 0.3, 120),
    )
    tau = rng.gamma(3, 1 / 3, 30)[who]
    for name in ("y", "y2"):
        intercept, slope = rng.normal(size=(2, 30))[:, who]
        errors = rng.standard_t(6, 121)
        noise = 1.5 * intercept + 0.5 * slope * t + errors[1:] + 0.4 * errors[:-1]
        shifts = 0.5 * rng.normal(size=6)[data["rater"]] + np.sin(1.5 * data["x"])
        data[name] = 30 + t + shifts + noise / np.sqrt(tau)
    data["low"] = data["y"] < data["y"].quantile(0.15)
    if value(case, "censoring"):
        data["y"] = data["y"].clip(lower=data["y"].quantile(0.15))
    for name in value(case, "missing"):
        data[name] = data[name].mask((rng.random(120) < 0.1) & ~data["low"])
    return data


def fitted(case, data, **changes):
    """The fit and its warnings."""
    random, correlation = value(case, "random"), value(case, "correlation")
    options = {
        "family": value(case, "family"),
        "correlation": correlation,
        "groups": "id" if correlation and (not random or "rater" in random) else None,
        "censored": value(case, "censoring"),
        "reml": value(case, "reml"),
        **value(case, "variance"),
        **value(case, "inference"),
    }
    formula = f"{value(case, 'responses')} ~ arm + t + x{random}"
    return said(lambda: tlmm.fit(formula, data, **options | changes))


# Why a model may be refused: what some family does not support, or features that conflict.
REFUSALS = [
    ".*".join(map(re.escape, re.split(r"\{\w+\}", text)))
    for record in vars(support).values()
    if isinstance(record, Support)
    for text in record.refusals.values()
] + [
    "already covers the random term",
    "already gives each time its own scale",
    "Several responses need nested grouping factors",
    "Smooths need a single response",
    "SkewT skews the random effects of the subject, and the formula has none",
    "The sandwich needs more independent subjects",
]


def is_offered(case):
    try:
        fitted(case, data_of(case, 0), maxiter=1)
    except tlmm.TlmmError as error:
        if not re.search("|".join(REFUSALS), str(error)):
            raise
        return False
    return True


def pairs_in(case):
    levels = [(name, case.get(name, next(iter(own)))) for name, own in FEATURES.items()]
    return set(itertools.combinations(levels, 2))


def covering_cases(seed):
    """Cases that hold every pair that is offered, each filled up with pairs not yet met."""
    rng = np.random.default_rng(seed)
    pairs, met = all_pairs(), set()
    for pair in (pairs[k] for k in rng.permutation(len(pairs))):
        case = dict(pair)
        if pair in met or not is_offered(case):
            continue
        for name in rng.permutation([name for name in FEATURES if name not in case]).tolist():
            choices = [
                case | {name: level} for level in rng.permutation(list(FEATURES[name])).tolist()
            ]
            choices.sort(key=lambda choice: -len(pairs_in(choice) - met))
            case = next(filter(is_offered, choices))
        met |= pairs_in(case)
        yield case


def known_components(fit):
    table = fit.variance_components()
    return table.loc[table["status"] == "", ["estimate", "se"]]


def calls(fit, data):
    """Every method, reduced to the part of its result that should hold numbers."""
    rows = data.dropna()[:3]
    complete = data.dropna().index
    name = fit.params.index[-1]
    attributes = """params bse tvalues pvalues family_params random_scale error_scale
        correlation_params variance_params llf aic bic bic_subjects random_effects coef
        random_effects_se random_weights fittedvalues"""
    methods = """cov_params tidy error_covariance r_squared icc cov_effects anova
        conf_int marginal_correlation impute"""
    return {
        **{own: lambda own=own: getattr(fit, own) for own in attributes.split()},
        **{own: getattr(fit, own) for own in methods.split()},
        "variance_components": lambda: known_components(fit),
        "variances": lambda: fit.variances().max(axis=1),
        "residuals": lambda: [
            fit.residuals(kind).loc[complete] for kind in ("conditional", "marginal", "normalised")
        ],
        "predict": lambda: fit.predict(rows, interval="confidence"),
        "predict a value": lambda: fit.predict(rows, interval="prediction"),
        "predict a subject": lambda: fit.predict(rows, level="population", interval="prediction"),
        "impute a median": lambda: fit.impute("median"),
        "check": lambda: fit.check()["passed"],
        "impute a draw": lambda: fit.impute("draw", seed=0),
        "simulate": lambda: fit.simulate(seed=0).loc[complete],
        "smooth": lambda: fit.smooth("x").select_dtypes("number"),
        "t_test": lambda: fit.t_test({name: 1}),
        "wald_test": lambda: fit.wald_test(np.eye(len(fit.params))[1:3]),
        "marginal_means": lambda: fit.marginal_means("arm"),
        "marginal_slopes": lambda: fit.marginal_slopes("x"),
        "pairwise": lambda: fit.pairwise("t", at={"t": [0, 1, 3]}, reference=0),
        "autocorrelation_test": lambda: fit.autocorrelation_test("t").pvalue,
        "conditional": lambda: fit.conditional("y", se=True),
        "diagnostics": lambda: fit.diagnostics()[["distance", "tau", "pvalue"]],
        "diagnostics by row": lambda: fit.diagnostics(level="row")[["distance", "tau", "leverage"]],
        "pickle": lambda: pickle.loads(pickle.dumps(fit)).predict(rows),
        "summary": lambda: len(fit.summary().as_latex()),
        "table": lambda: len(tlmm.table([fit, fit], show="interval", labels="plain").as_html()),
        "table of each frame": lambda: [
            len(tlmm.table(frame).as_latex())
            for frame in (fit.conf_int(), fit.variance_components(), fit.variances())
        ],
        "members": lambda: len(inspect.getmembers(fit)),
        "compare": lambda: tlmm.compare([fit, fit])["aic"],
    }


def slow_calls(fit, data):
    def drawn(plot, *arguments):
        plot(*arguments)
        pyplot.close("all")
        return 0

    plots = [
        (fit.plot,),
        (fit.plot.trajectories, "t"),
        (fit.plot.means, "arm"),
        (fit.plot.coefficients,),
    ]
    plots += [
        (fit.plot.autocorrelation, "t", 2),
        (fit.plot.random_effects,),
        (fit.plot.qq, "effects"),
    ]
    return {
        **{f"plot {k}": lambda plot=plot: drawn(*plot) for k, plot in enumerate(plots)},
        "influence": lambda: fit.influence(method="one-step"),
        "bootstrap": lambda: fit.bootstrap(2, seed=0, progress=False, n_jobs=1).samples,
        "profile_nu": lambda: fit.profile_nu([5])["llf"],
        "contamination": lambda: fit.contamination(data.dropna().query("~low").index[0], [5]),
    }


def has_nan(result):
    if is_dataclass(result):
        result = astuple(result)
    if isinstance(result, dict):
        result = list(result.values())
    if isinstance(result, list | tuple):
        return any(map(has_nan, result))
    return bool(np.any(pd.isna(result)))


def due_refusals(case, fit):
    """The calls that this model may refuse, as its `Support` or its design says."""
    offers, random = fit._fit.design.support.offers, value(case, "random")
    correlation = case.get("correlation", "none")
    has_no_subjects = "rater" in random or "s(x" in random
    has_joint_responses = "+" in value(case, "responses") and offers(Feature.JOINT_RESPONSES)
    has_series = offers(Feature.AUTOCORRELATION) and ("|" in random or correlation != "none")
    has_series &= "rater" not in random or correlation != "none"
    is_answered = {
        "smooth": "s(x" in random,
        "icc": "|" in random,
        "plot 5": "|" in random,
        "plot 6": "|" in random,
        "marginal_correlation": has_joint_responses and "t |" in random,
        "conditional": has_joint_responses and not random and correlation == "none",
        "error_covariance": correlation in ("AR", "AR by arm", "MA", "compound", "unstructured")
        and case.get("variance") not in ("formula", "fitted"),
        "autocorrelation_test": has_series and correlation == "none",
        "plot 4": has_series,
        "influence": not has_no_subjects,
        "profile_nu": not (has_no_subjects and case.get("family") == "normal"),
    }
    return {name for name, answered in is_answered.items() if not answered}


def faults_of_calls(named_calls, warned, refused=()):
    """A call may give NaN with a warning. It may not crash, be silent, or be refused unduly."""
    for name, call in named_calls.items():
        try:
            result, text = said(call)
        except tlmm.TlmmError as error:
            if name not in refused:
                yield f"{name} was refused: {error}"
            continue
        except Exception:
            yield f"{name} crashed: {traceback.format_exc(-2)}"
            continue
        if has_nan(result) and not text and not is_in_doubt(warned):
            yield f"{name} gave NaN in silence"


def is_in_doubt(warned):
    return "not converge" in warned or "do not determine" in warned


def same_models(case, data, fit):
    """Other ways to the same fit, each with its data, its options and its response's unit."""
    renamed = data.assign(id=[f"s{99 - k}" for k in data["id"]], rater=7 - data["rater"])
    yield "shuffled and renamed", renamed.sample(frac=1, random_state=0), {}, 1
    yield "rescaled", data.assign(y=data["y"] * 1000, y2=data["y2"] * 1000), {}, 1000
    yield "restarted", data, {"start": fit}, 1
    if case.get("variance") == "by arm":
        yield "variance_by as a formula", data, {"variance_by": None, "variance": "arm"}, 1
    elif case.get("variance") != "weights":
        yield "with equal weights", data.assign(equal=3.0), {"weights": "equal"}, 1
    if case.get("family") == "normal":
        yield "as a t with normal tails", data, {"family": tlmm.StudentT(np.inf)}, 1


def faults_of_invariance(case, data, fit):
    expected = fit.tidy()
    columns = ["estimate", "se", "lower", "upper"]
    for name, own_data, changes, unit in same_models(case, data, fit):
        try:
            other, warned = fitted(case, own_data, **changes)
        except tlmm.TlmmError as error:
            if "family" not in changes:
                yield f"{name} was refused: {error}"
            continue
        if "depends on the order of the rows" in warned:
            continue
        found, _ = said(other.tidy)
        change = (found[columns] / unit - expected[columns]).abs().div(expected["se"], axis=0)
        if not (change < 0.02).all(axis=None):
            yield f"{name} moved a result by {change.max(axis=None):.3f} standard errors. {warned}"


def faults(case, seed, with_slow_calls=False):
    data = data_of(case, seed)
    fit, warned = fitted(case, data)
    named_calls = calls(fit, data) | (slow_calls(fit, data) if with_slow_calls else {})
    found = list(faults_of_calls(named_calls, warned, due_refusals(case, fit)))
    if not is_in_doubt(warned):
        found += faults_of_invariance(case, data, fit)
    return found, warned
