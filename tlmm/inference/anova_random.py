"""`anova_random`: likelihood-ratio tests of random effects, on the same subjects and errors."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from tlmm.design.random_terms import TermLabels
from tlmm.errors import ConvergenceWarning, ModelError, listing, warn
from tlmm.fitting.estimate import Estimate
from tlmm.inference.fit import Fit
from tlmm.inference.labels import of_effects
from tlmm.likelihood.point import Scale
from tlmm.likelihood.problem import Problem
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Term
from tlmm.numerics.distributions import mixture_tail, mixture_weights
from tlmm.report.label_record import Label

Item = TypeVar("Item")


class Dropped(NamedTuple):
    """The fit without some effects, and its test against the fit with them."""

    llf: float
    df: int
    statistic: float
    pvalue: float


def _replaced(items: tuple[Item, ...], k: int, item: Item) -> tuple[Item, ...]:
    return (*items[:k], item, *items[k + 1 :])


def _without_columns(problem: Problem, k: int, dropped: Array, keeps_sum: bool) -> Problem:
    """Term k with only some of the user's columns, which are made orthonormal again."""
    term, kept = problem.terms[k], ~dropped
    columns = np.eye(term.width)
    if keeps_sum:
        columns[:, dropped.argmax()] = dropped
        kept[dropped.argmax()] = True
    position = np.cumsum(kept) - 1
    blocks = tuple(position[block[kept[block]]] for block in term.blocks if kept[block].any())
    to_kept = np.linalg.solve(problem.units.random[k], columns[:, kept])
    transform = np.zeros((kept.sum(),) * 2)
    for block in blocks:
        transform[np.ix_(block, block)] = np.linalg.inv(np.linalg.qr(to_kept[:, block])[1])
    smaller = Term(np.tensordot(to_kept @ transform, term.Z, (0, 0)), term.grouping, blocks)
    units = replace(problem.units, random=_replaced(problem.units.random, k, transform))
    return problem.but(terms=_replaced(problem.terms, k, smaller), units=units)


def _without_term(estimate: Estimate, k: int) -> Estimate:
    """The term keeps its place, and so its subjects, but has a design of zeros."""
    problem, point = estimate.problem, estimate.point
    none = Scale(point.scales[k].basis, 0 * point.scales[k].roots)
    point = point.but(scales=_replaced(point.scales, k, none))
    problem = problem.but(terms=_replaced(problem.terms, k, problem.terms[k].map(np.zeros_like)))
    if problem.n_skews and k == len(problem.terms) - 1:
        problem, point = problem.but(tails=problem.tails.symmetric), point.but(skew=np.zeros(0))
    return estimate.at(problem, point).refit(problem)


def drop(estimate: Estimate, k: int, dropped: Array, keeps_sum: bool) -> Dropped:
    """Test the effects of term k that `dropped` marks. It is NaN if the refit fails.

    With `keeps_sum`, one effect that they all share takes their place.
    """
    problem = estimate.problem.but(fitted_covariates=None)  # they are held as they were fitted
    estimate = estimate.at(problem, estimate.point)
    if dropped.all() and not keeps_sum:
        refit = _without_term(estimate, k)
        df = len(problem.layout.terms[k].rows) + problem.n_skews - refit.problem.n_skews
    else:
        refit = estimate.refit(_without_columns(problem, k, dropped, keeps_sum), fresh=True)
        df = problem.layout.size - refit.problem.layout.size
    if not refit.run.converged:
        return Dropped(np.nan, df, np.nan, np.nan)
    statistic = 2 * (estimate.llf - refit.llf)
    statistic = statistic if statistic > 1e-6 else 0.0
    n_matrices = sum(dropped[block].any() for block in problem.terms[k].blocks)
    weights = mixture_weights(df, int(n_matrices), joint=False)
    return Dropped(refit.llf, df, statistic, mixture_tail(statistic, weights))


def grouped_terms(fit: Fit, method: str) -> dict[int, TermLabels]:
    terms = {k: term for k, term in enumerate(fit.design.terms) if term.factor is not None}
    if not terms:
        raise ModelError(f"{method} needs a random term, such as (1 | subject). Add one.")
    return terms


def _spans_its_margin(columns: Array, term: Term, effects: list[Label], own: list[int]) -> bool:
    """Whether these are correlated effects for every level of a factor, as in (0 + f | g).

    Their sum is then an effect of lower order, which the other columns do not supply.
    """
    codings = {part.coding for k in own for part in effects[k].parts if part.level is not None}
    if codings != {""} or len(columns) > term.width:  # with an aliased column, it is supplied
        return False
    are_indicators = len(own) > 1 and np.count_nonzero(columns[own], axis=0).max() == 1
    return are_indicators and any(np.isin(own, block).all() for block in term.blocks)


def _candidates(fit: Fit, position: int) -> Iterator[tuple[str, Array, bool]]:
    """Each formula term that no other in its blocks contains: its name, and `drop`'s arguments."""
    design, term = fit.design, fit.problem.terms[position]
    labels = design.terms[position]
    effects = of_effects(labels)
    columns = labels.stack.build(design.frame, design.value_rows, design.response)
    columns_of: dict[tuple[str | None, tuple[str, ...]], list[int]] = defaultdict(list)
    for k, effect in enumerate(effects):
        columns_of[effect.response, tuple(part.expression for part in effect.parts)].append(k)
    variables = [{part.expression for part in effect.parts} - {"Intercept"} for effect in effects]
    for (response, expressions), own in columns_of.items():
        correlated = [k for block in term.blocks if np.isin(own, block).any() for k in block]
        if any(
            effects[k].response == response and variables[k] > variables[own[0]] for k in correlated
        ):
            continue
        name = ":".join(expressions if response is None else [response, *expressions])
        keeps_sum = _spans_its_margin(columns, term, effects, own)
        yield f"{labels.name}[{name}]", np.isin(np.arange(term.width), own), keeps_sum


def anova_random(fit: Fit) -> pd.DataFrame:
    fit.need_fit("anova_random()")
    if fit.prior is not None:
        raise ModelError("A posterior mode has no likelihood-ratio test. Fit again without prior=.")
    if fit.estimate.llf_error:
        raise ModelError("anova_random() needs an exact maximum. Fit again with algorithm='auto'.")
    if not fit.converged:
        warn("The fit did not converge, so its tests may mislead.", ConvergenceWarning)
    tests = {
        name: drop(fit.estimate, k, columns, keeps_sum)
        for k in grouped_terms(fit, "anova_random()")
        for name, columns, keeps_sum in _candidates(fit, k)
    }
    frame = pd.DataFrame(list(tests.values()), list(tests), list(Dropped._fields))
    if (failed := frame["llf"].isna()).any():
        message = f"The fit without {listing(frame.index[failed])} failed, so its test is NaN."
        warn(message, ConvergenceWarning)
    if (frame["llf"] > fit.estimate.llf + 1e-2).any():
        warn("A smaller model fits better, so this fit missed its maximum. Try n_starts=10.")
    notes = [
        "Likelihood-ratio tests of dropping each random effect. The p-values are from the mixture "
        "of chi-squares for a scale of zero."
    ]
    if fit.reml:
        notes.append("The likelihoods are restricted (REML).")
    if fit.estimate.accuracy.is_bound:
        notes.append(
            "The log-likelihoods are variational lower bounds, so the tests are approximate."
        )
    if fit.problem.fitted_covariates is not None:
        notes.append("The fitted values in variance= are held as they are in the full model.")
    frame.attrs["tlmm"] = {"kind": "anova_random", "notes": notes}
    return frame
