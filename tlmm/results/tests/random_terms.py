"""Which random effects the data support: tests of each, and their principal components."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from tlmm.design.build.random_terms import TermLabels
from tlmm.errors import ConvergenceWarning, ModelError, listing, warn
from tlmm.inference.parameters.variance_shares import without_skew
from tlmm.inference.tests.random_terms import Dropped, drop
from tlmm.likelihood.user_scale import user_factors
from tlmm.linalg.arrays import Array
from tlmm.linalg.terms import Term
from tlmm.report.label_record import Label
from tlmm.results.fit import Fit
from tlmm.results.presentation import label_parts


def _grouped_terms(fit: Fit, method: str) -> dict[int, TermLabels]:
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
    effects = label_parts.of_effects(labels)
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
        for k in _grouped_terms(fit, "anova_random()")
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


def principal_components(fit: Fit) -> dict[str, pd.DataFrame]:
    factors = user_factors(fit.problem, without_skew(fit.point, scales=True))
    tables = {}
    for k, term in _grouped_terms(fit, "principal_components()").items():
        axes, roots, _ = np.linalg.svd(factors[k])
        roots[roots < 1e-12 * roots[0]] = 0
        axes *= np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(len(axes))])
        shares = roots**2 / (roots @ roots or 1)
        columns = {"root": roots, "share": shares, "cumulative": shares.cumsum()}
        for name, loadings in zip(term.columns, axes, strict=True):
            columns[f"{name} (loading)" if name in columns else name] = loadings
        tables[term.name] = pd.DataFrame(columns, [f"PC{j + 1}" for j in range(len(roots))])
    return tables
