"""The random effects given the data."""

import numpy as np
import pandas as pd

from tlmm.design.design import Design
from tlmm.errors import ModelError
from tlmm.formula.blueprint import Stack
from tlmm.inference.combinations import user_effects
from tlmm.inference.prediction import effect_uncertainty
from tlmm.linalg.arrays import Array
from tlmm.results import labelling
from tlmm.results.fit import Fit
from tlmm.results.parameters import fixed_effects

_LARGEST_JOINT = 3000


def random_effects(fit: Fit) -> dict[str, pd.DataFrame]:
    return labelling.by_level(fit, user_effects(fit.estimate))


def _fingerprints(design: Design, stack: Stack) -> Array:
    """A few numbers for each column, which are equal only for equal columns."""
    columns = stack.build(design.frame, design.value_rows, design.response)
    prints = columns @ np.random.default_rng(0).normal(size=(columns.shape[1], 2))
    return prints if stack.kept is None else prints[stack.kept]


def coefficients(fit: Fit) -> dict[str, pd.DataFrame]:
    """An effect joins the fixed one that has the same column, however the two are spelled."""
    params = fixed_effects.params(fit)
    of_terms = random_effects(fit)
    fixed = _fingerprints(fit.design, fit.design.blueprint.fixed)
    tables = {}
    for term in fit.design.terms:
        if term.factor is not None:
            own = _fingerprints(fit.design, term.stack)[:, None]
            same = np.argwhere(np.isclose(own, fixed, rtol=1e-12, atol=0).all(axis=2))
            spellings = {term.columns[k]: params.index[j] for k, j in same}
            of_term = of_terms[term.name].rename(columns=spellings)
            names = params.index.union(of_term.columns, sort=False)
            shared = params.reindex(names, fill_value=0.0)
            tables[term.name] = of_term.reindex(columns=names, fill_value=0.0) + shared
    return tables


def random_effects_se(fit: Fit) -> dict[str, pd.DataFrame]:
    return labelling.by_level(fit, effect_uncertainty.roots(fit.estimate))


def random_weights(fit: Fit) -> dict[str, pd.DataFrame]:
    return labelling.by_level(fit, fit.estimate.posterior.effect_weights())


def cov_effects(fit: Fit) -> pd.DataFrame:
    count = sum(term.width * term.n_levels for term in fit.problem.terms)
    if count > _LARGEST_JOINT:
        raise ModelError(
            f"There are {count:,} random effects, and cov_effects() is limited to "
            f"{_LARGEST_JOINT:,}. Use random_effects_se, or predict(interval='confidence')."
        )
    names = list(fit.design.fixed_names)
    for label, term in zip(fit.design.terms, fit.problem.terms, strict=True):
        levels = label.factor.labels if label.factor else range(term.n_levels)
        names += [f"{label.name}[{level}]:{column}" for column in label.columns for level in levels]
    return pd.DataFrame(effect_uncertainty.joint_covariance(fit.estimate), names, names)
