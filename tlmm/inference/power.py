"""`power`: of an F test, by the noncentral F or by simulation, as the design is cut or repeated."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tlmm.data.factors import Factor, factor_of
from tlmm.design.design import Design
from tlmm.design.series import named_factor
from tlmm.errors import (
    ConvergenceWarning,
    ModelError,
    Seed,
    TlmmError,
    check_alpha,
    check_count,
    held_back,
    listing,
    plain_seed,
    suggestion,
    warn,
)
from tlmm.families.named_families import Normal
from tlmm.fitting import estimation
from tlmm.fitting.covariance_methods import Expected, Robust
from tlmm.fitting.degrees_of_freedom import Satterthwaite
from tlmm.inference.anova import Hypotheses
from tlmm.inference.fit import Fit
from tlmm.inference.wald import Combinations, joint_test, of_rows
from tlmm.likelihood.chart import Chart
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import without
from tlmm.likelihood.simulation import simulate
from tlmm.likelihood.user_scale import to_point
from tlmm.likelihood.working_model import WorkingModel
from tlmm.linalg.arrays import Array, is_constant_within, ranges
from tlmm.linalg.threads import on_one_thread
from tlmm.numerics.parallel import in_parallel
from tlmm.standard_errors.information import invert

_FEW_VALUES = 5  # of a covariate, up to which each is an arm
_NO_DF = 0.5
_SIMULATED_VALUES = 20_000
_MOST_ROWS = 2_000_000


def _factors(design: Design) -> list[Factor]:
    """The grouping factors, from the fewest levels to the most."""
    factors = [term.factor for term in design.terms]
    factors += [design.hierarchy.subject, design.hierarchy.blocks]
    return sorted({one.name: one for one in factors if one and one.columns}.values(), key=len)


def levels_to_repeat(design: Design, groups: Hashable | None) -> Factor:
    if groups is not None:
        return named_factor(design, groups)
    if design.lack_of_subjects:
        names = [factor.name for factor in _factors(design)]
        way_out = f"Name the factor to count with groups=: {listing(names)}." if names else ""
        raise ModelError(f"With {design.lack_of_subjects} there are no subjects. {way_out}".strip())
    rows = pd.RangeIndex(len(design.rows))
    return design.hierarchy.subject or Factor(("row",), rows.to_numpy(), rows)


def _in_proportion(design: Design, levels: Factor, size: int) -> Array:
    """A systematic sample of the levels, sorted by their arms and then by their sequences."""
    columns = design.rows.columns
    names = [design.blueprint.scope.columns[name] for name in design.blueprint.variables]
    codes = {name: factor_of(columns, [name]).codes for name in names}
    codes = {
        name: one
        for name, one in codes.items()
        if columns[name].kind != "number" or one.max() < _FEW_VALUES
    }
    of_arms = [one for one in codes.values() if is_constant_within(one, levels.codes)]
    outer = [
        one.codes for one in _factors(design) if len(one) < len(levels) and levels.is_within(one)
    ]
    first_rows = np.unique(levels.codes, return_index=True)[1]
    rows = pd.util.hash_pandas_object(pd.DataFrame({"": 0 * levels.codes, **codes}), index=False)
    sequences = rows.groupby(levels.codes).sum().to_numpy()
    order = np.lexsort([sequences, *(one[first_rows] for one in [*outer, *of_arms[::-1]])])
    return order[((np.arange(size) + 0.5) * len(levels) / size).astype(int)]


def _resized(fit: Fit, levels: Factor, size: int) -> Design:
    """Each copy of a level is a new one, and so are those of the factors within it."""
    design = fit.design
    if size * len(design.rows) > _MOST_ROWS * len(levels):
        raise ModelError(f"A size of {size:,} is past the limit of {_MOST_ROWS:,} rows.")
    chosen, counts = _in_proportion(design, levels, size), np.bincount(levels.codes)
    places = ranges((counts.cumsum() - counts)[chosen], counts[chosen])
    index, copy = (
        np.argsort(levels.codes, kind="stable")[places],
        np.arange(size).repeat(counts[chosen]),
    )
    # Each copy gets new labels in one column, which must mean nothing else to the model.
    taken = {design.blueprint.scope.columns[name] for name in design.blueprint.variables}
    taken |= {name for one in _factors(design) if not one.is_within(levels) for name in one.columns}
    labels: dict[Hashable, Array] = {}
    for factor in _factors(design):
        if factor.is_within(levels) and not labels.keys() & factor.columns:
            free = [name for name in factor.columns if name not in taken]
            if not free:
                raise ModelError(
                    f"The levels of {factor.name!r} cannot be repeated, as its columns serve other "
                    "terms too. Give those levels a column of their own, and group by that."
                )
            labels[free[-1]] = copy * len(factor) + factor.codes[index]
    kept = without(fit.problem, ~design.by_value(np.isin(levels.codes, chosen)))
    if size > 1 and kept.can_be_fitted:
        resized = design.with_rows(index, labels)
        if resized.problem.layout.size == fit.problem.layout.size:
            return resized
    raise ModelError(
        f"With {size} of {levels.name!r}, some arm or level is empty, or no error is left. Give "
        "larger sizes."
    )


def _hypothesis(fit: Fit, term: str) -> Combinations:
    of_design = Hypotheses(fit.design, 3)
    hypotheses, lines = of_design.at(fit.estimate), of_design.line_terms
    names = fit.design.fixed_names
    known = [name for name in [*hypotheses, *names] if name not in lines]
    alike = [name for name in known if sorted(name.split(":")) == sorted(str(term).split(":"))]
    if not alike:
        raise ModelError(f"There is no term {term!r} to test. {suggestion(term, known)}")
    term = alike[0]
    if term not in hypotheses:
        return of_rows(fit.estimate, np.eye(len(names))[[names.index(term)]])
    if not len(hypotheses[term].values):
        raise ModelError(f"{term!r} has no test in this design. Name one of its coefficients.")
    return hypotheses[term]


def _mean_information(objective: Objective, chart: Chart) -> Array:
    """The expected information: where it has no closed form, a mean over simulated responses."""
    problem, point, rng = objective.problem, chart.centre, np.random.default_rng(0)
    if objective.likelihood.has_expected_information:
        slopes = chart.slopes()
        return objective.likelihood.expected_information(point) * np.outer(slopes, slopes)
    n_copies = n_draws = -(-_SIMULATED_VALUES // problem.n_values)
    if problem.n_subjects > 1:
        problem, n_draws = problem.take(np.tile(np.arange(problem.n_subjects), n_copies)), 1
    problem, whitening = problem.but(fitted_covariates=None), problem.whitening(point.errors)
    draws = (problem.but(y=simulate(problem, point, whitening, rng)) for _ in range(n_draws))
    charts = (Chart(one, point.but()) for one in draws)
    hessians = [Objective(one.problem).refined(one.centre).newton(one)[1] for one in charts]
    return -np.sum(hessians, axis=0) / n_copies


def _large_sample(objective: Objective, point: Point, contrasts: Array) -> tuple[Array, float]:
    """The contrasts' covariance and Satterthwaite's degrees of freedom, by ML's information.

    The family's parameters count as known. In a small study their bounds tell more than the data.
    """
    chart = objective.chart(point)
    information = _mean_information(objective, chart)
    moving = (np.arange(chart.size) < chart.layout.shapes.start) & (np.diag(information) > 0)
    covariance = invert(information, moving).matrix
    fixed, others = chart.layout.fixed, np.arange(chart.layout.fixed.stop, chart.size)
    method = Satterthwaite(
        objective.fixed_information(point),
        objective.information_slopes(chart, others),
        covariance[np.ix_(others, others)],
    )
    return contrasts @ covariance[fixed, fixed] @ contrasts.T, method.joint_df(contrasts)


def _by_formula(truth: Fit, term: str, alpha: float) -> dict[str, float]:
    """Heavy tails leave the scales less certain, and cost degrees of freedom in that proportion.

    With p fixed effects and M weights, REML also inflates their scales by 1 + p / (M nu).
    """
    problem, point, tails = truth.problem, truth.point, truth.problem.tails
    tested = _hypothesis(truth, term)
    count, df = len(tested.values), truth.f_reference(tested.contrasts).df
    covariance = tested.covariance(truth.estimate)
    if not truth.scales_are_variances:
        normal, normal_point = WorkingModel(problem).as_normal(point)
        covariance, own_df = _large_sample(truth.estimate.objective, point, tested.contrasts)
        df *= own_df / _large_sample(Objective(normal), normal_point, tested.contrasts)[1]
        inverse_nu = point.shape[tails.entries(*tails.law.nu_names)].max(initial=0)
        n_weights = problem.n_subjects if tails.weights_subjects else problem.n_values
        covariance *= 1 + truth.n_fixed * inverse_nu / n_weights
    shift = tested.values @ np.linalg.solve(covariance, tested.values)
    finite_df = min(df, 1e6)
    critical = special.fdtri(count, finite_df, 1 - alpha)
    missed = special.ncfdtr(count, finite_df, np.clip(shift, 1e-12, 1e6), critical)
    return {"power": 1 - np.nan_to_num(missed), "df_num": count, "df_den": df}


def _pvalue(
    truth: Fit, term: str, reml: bool, method: type[Expected], seed: np.random.SeedSequence
) -> float:
    """In one simulated data set, or NaN if its fit fails."""
    problem, point, design = truth.problem, truth.point, truth.design
    try:
        drawn = simulate(
            problem, point, problem.whitening(point.errors), np.random.default_rng(seed)
        )
        y = design.y.copy()
        y[design.response, design.value_rows] += (drawn - problem.y) / problem.multiplier
        with held_back():
            design = design.with_values(y).completed(design.family, design.options.variance)
            estimate = estimation.fit(design.problem, reml=reml, method=method)
            fit = replace(truth, design=design, estimate=estimate)
            return joint_test(fit, _hypothesis(fit, term)).pvalue if fit.converged else np.nan
    except (TlmmError, np.linalg.LinAlgError):
        return np.nan


def _rejected(pvalues: Array, alpha: float) -> dict[str, float]:
    """A study whose fit fails finds nothing."""
    if (n_failed := np.isnan(pvalues).sum()) > 0.01 * len(pvalues):
        warn(
            f"{n_failed} of {len(pvalues)} simulated fits failed, and count as finding nothing.",
            ConvergenceWarning,
        )
    share = np.mean(pvalues < alpha)
    return {"power": share, "monte_carlo_error": np.sqrt(share * (1 - share) / len(pvalues))}


@on_one_thread
def power(
    fit: Fit,
    term: str,
    sizes: int | Sequence[int] | None,
    groups: Hashable | None,
    alpha: float,
    simulations: int,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> pd.DataFrame:
    check_alpha(alpha)
    check_count("simulations", simulations, least=0)
    if fit.prior is not None or fit.problem.censored is not None:
        raise ModelError("power() allows for no prior and no censoring. Leave them out.")
    _hypothesis(fit, term)
    is_as_it_is = sizes is None and groups is None and fit.design.lack_of_subjects
    levels = None if is_as_it_is else levels_to_repeat(fit.design, groups)
    own = len(fit.design.rows if levels is None else levels)
    wanted: list[Any] = [own] if sizes is None else list(np.ravel(np.array(sizes, object)))
    wanted = [int(one) if isinstance(one, float) and one.is_integer() else one for one in wanted]
    for size in wanted or [sizes]:
        check_count("sizes", size)
    reml, method = fit.reml, fit.estimate.method
    if not fit.is_fitted:
        reml, method = True, Expected if fit.family == Normal() else Robust
    seeds, lines = np.random.SeedSequence(plain_seed(seed)).spawn(simulations), []
    psi_of = {one.name: psi for one, psi in zip(fit.design.terms, fit.values.psi, strict=True)}
    for size in wanted:
        design = fit.design if levels is None or size == own else _resized(fit, levels, size)
        psi = tuple(psi_of[one.name] for one in design.terms)  # whose order follows their sizes
        point = to_point(design.problem, replace(fit.values, psi=psi))
        truth = Fit(
            design, estimation.at_given_values(design.problem, point, None), fit.df_method, None
        )
        if truth.f_reference(_hypothesis(truth, term).contrasts).df < _NO_DF:
            raise ModelError(
                f"At a size of {size}, no degrees of freedom are left to test {term!r}. Give "
                "larger sizes."
            )
        if simulations:
            work = partial(_pvalue, truth, term, reml, method)
            lines.append(
                _rejected(np.array(in_parallel(work, seeds, n_jobs, progress, "power")), alpha)
            )
        else:
            lines.append(_by_formula(truth, term, alpha))
    frame = pd.DataFrame(lines, pd.Index(wanted, name="row" if levels is None else levels.name))
    how = f"in {simulations:,} simulations" if simulations else "by the noncentral F"
    note = f"The power of a test at the {100 * alpha:g}% level, {how}."
    frame.attrs["tlmm"] = {"kind": "power", "notes": [note]}
    return frame
