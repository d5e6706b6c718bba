"""cov_type="robust": the information while the scores agree with it, and else the sandwich.

The covariance of the fixed effects is H^-1 B H^-1, where H is their observed information and B the
variance of their score.

1. B starts as the information times Huber's (1973) ratio, which is pooled over all the data. The
   covariance is not let fall below the inverse of the expected information.
2. The clusters' scores estimate B again, freed of their bias under the working model as by Bell
   and McCaffrey (2002). The eigenvalues of that estimate relative to the first are *design effects*
   (Rao and Scott, 1981). If one is too large for chance, B moves to the clusters' estimate, and the
   tests to its degrees of freedom.
3. Clusters whose errors differ in scale are likely to differ in their effects' variance too, and a
   test would often miss that. So comparisons between them move without one, as Welch's does.

Everything is in the coordinates of `Linearised`. benchmarks/plain_call.py has the study.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.protocol import Posterior
from tlmm.linalg.arrays import Array, is_constant_within
from tlmm.linalg.terms import Grouping
from tlmm.numerics.distributions import FReference
from tlmm.standard_errors.information import observed_about_fixed
from tlmm.standard_errors.linearised import Clustered, Linearised

_FEWEST_CLUSTERS = 10
_NO_RESIDUAL = 1e-6  # the share of a direction's scores that fitting leaves
# A sandwich with more degrees of freedom costs less, and so needs less evidence. The move begins
# at the level min(df / _DF_PER_LEVEL, _HIGHEST_LEVEL), and is whole at 1 / _SPAN of that.
_DF_PER_LEVEL = 30
_HIGHEST_LEVEL = 0.25
_SPAN = 20
_EDGE = 0.6  # of the amount by which the largest of several dependent roots exceeds a single one
_LEAST_EFFECT = 0.1  # since the scores of a level whose rows are all tied do not vary at all
_FEW_DF = 4  # up to which a direction does not move on the evidence of others


class DesignEffects(NamedTuple):
    """One entry for each direction in which some clusters' scores can be judged.

    Attributes
    ----------
    axes
        Rows whose outer products sum to the part of the model's covariance that the sandwich
        replaces.
    values
        The sandwich's variance over the model's.
    df
        The sandwich's degrees of freedom.
    n_sharing
        How many directions are estimated from the same clusters, this one included.
    weight
        How far the covariance moves to the sandwich, at most, from 0 to 1.
    """

    axes: Array
    values: Array
    df: Array
    n_sharing: Array
    weight: float

    def shared(self, shares: Array, whole: Array | float) -> Array:
        """Of a whole made of these shares, the part that comes from each direction's clusters."""
        overlap = np.minimum((self.n_sharing - 1) / max(len(self.df) - 1, 1), 1)
        return shares + overlap * np.maximum(whole - shares, 0)


def _of_eigenvalues(function: Callable[[Array], Array], matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values) @ vectors.T


def _root(matrix: Array) -> Array:
    return _of_eigenvalues(lambda values: np.sqrt(np.maximum(values, 0)), matrix)


def _larger(one: Array, other: Array) -> Array:
    """The larger of two covariances along each of the axes that they share."""
    root = _root(one)
    relative = np.linalg.solve(root, np.linalg.solve(root, other).T)
    return root @ _of_eigenvalues(lambda values: np.maximum(values, 1), relative) @ root


def clusterings(problem: Problem) -> list[Grouping | None]:
    """The outermost factors that have enough levels or, if none has, None for single rows."""
    groupings = [term.grouping for term in problem.terms if term.grouping is not None]
    if problem.n_subjects < problem.n_values:
        groupings.append(problem.subjects)
    outermost: list[Grouping] = []
    for grouping in sorted(groupings, key=lambda one: one.count):
        has_enough = grouping.count >= _FEWEST_CLUSTERS and grouping.count > len(problem.X)
        if has_enough and not any(is_constant_within(o.codes, grouping.codes) for o in outermost):
            outermost.append(grouping)
    return [*outermost] or [None]


def _weights(tested: Array, df: Array, n_sharing: Array, n_clusterings: int) -> Array:
    """From the chance of so large a design effect, as the largest root of a Wishart matrix."""
    edge = _EDGE * (np.sqrt(n_sharing) - 1) / np.sqrt(df)
    chance = special.chdtrc(df, df * np.maximum(np.sqrt(tested) - edge, 0) ** 2)
    chance *= np.maximum(len(df) / n_sharing, 1) * n_clusterings
    level = np.minimum(df / _DF_PER_LEVEL, _HIGHEST_LEVEL)
    own = np.clip(np.log(level / np.maximum(chance, 1e-300)) / np.log(_SPAN), 0, 1)
    return np.maximum(own, own.max(initial=0) * np.clip(df / _FEW_DF - 1, 0, 1))


def _with_pooled(weights: Array, pooled: Array, df: Array) -> Array:
    """The weights as a matrix, in which the `pooled` shares take what the evidence leaves."""
    pooled = _of_eigenvalues(lambda shares: np.clip(shares, 0, 1), pooled)
    room = np.sqrt((1 - weights) * np.clip(2 * df / _FEW_DF - 1, 0, 1))
    return np.diag(weights) + pooled * np.outer(room, room)


def _design_effects(
    clustered: Clustered, bread: Array, meat: Array, n_clusterings: int
) -> DesignEffects:
    """Of the clusters' scores, against the variance `meat` that the model gives their sum."""
    clusters, design, kept, scores, pooled = clustered
    root = _root(meat)
    expected = design @ kept.T
    left, basis = np.linalg.eigh((expected + expected.T) / 2)
    basis, left = basis[:, left > _NO_RESIDUAL], left[left > _NO_RESIDUAL]
    unbiased = (basis / np.sqrt(left)).T @ np.linalg.solve(root, scores)
    values, rotation = np.linalg.eigh(unbiased @ unbiased.T)
    values, directions = np.maximum(values, 0), (basis / np.sqrt(left) @ rotation).T

    along = directions @ design
    after_fitting = np.maximum(clusters.sum(along * (directions @ kept)), 0)
    before_fitting = clusters.sum(along**2)
    df = after_fitting.sum(axis=1) ** 2 / (after_fitting * before_fitting).sum(axis=1)
    n_sharing = np.maximum(df * (before_fitting @ after_fitting.sum(axis=0)), 1)

    # A small observed information is no evidence that the scores vary too much.
    on_scores = np.linalg.solve(root, directions.T)
    at_least_expected = _of_eigenvalues(lambda values: np.maximum(values, 1), meat)
    by_model, yardstick = ((on_scores * (m @ on_scores)).sum(0) for m in (meat, at_least_expected))
    weights = _weights(values * by_model / yardstick, df, n_sharing, n_clusterings)
    of_clusters = _root(design @ design.T)
    axes = bread @ root @ of_clusters @ basis @ rotation
    if pooled.any():
        to_shares = np.linalg.pinv(of_clusters, hermitian=True) @ basis @ rotation
        weights = _with_pooled(weights, to_shares.T @ pooled @ to_shares, df)
        axes = axes @ _root(weights)
    else:
        axes = axes * np.sqrt(weights)
    # Crossed factors share their errors, and must not take more than the whole between them.
    values = np.maximum(values, 1 - (1 - _LEAST_EFFECT) / n_clusterings)
    return DesignEffects(axes.T, values, df, n_sharing, float(weights.max(initial=0).round(6)))


class Robust:
    """Each line of `contrasts` is a combination of the standardised fixed effects.

    Attributes
    ----------
    cov_fixed : array
        With the other parameters held. It spans the `rivals`, which are other maxima.
    moved : list
        Each clustering whose sandwich is used, with the weight that it gets.
    """

    def __init__(
        self,
        objective: Objective,
        point: Point,
        posterior: Posterior,
        linearised: Linearised,
        rivals: Sequence[Array],
    ) -> None:
        self._to_own = to_own = np.linalg.inv(linearised.root)
        observed = to_own @ observed_about_fixed(objective, point) @ to_own.T
        observed = _of_eigenvalues(lambda values: np.where(values > 0, values, 1), observed)
        bread = np.linalg.inv(observed)
        expected = to_own @ objective.fixed_information(point) @ to_own.T
        root = _root(bread)
        widening = max(posterior.score_inflation() - 1, 0) * linearised.share_weighted
        covariance = _larger(bread + root @ widening @ root, np.linalg.inv(expected))

        meat = observed @ covariance @ observed
        groupings = clusterings(objective.problem)
        self._effects, self.moved = [], []
        for by in groupings:
            effects = _design_effects(linearised.clustered(by), bread, meat, len(groupings))
            if effects.weight:
                covariance = covariance + effects.axes.T * (effects.values - 1) @ effects.axes
                self._effects.append(effects)
                self.moved.append((by, effects.weight))
        self.cov_fixed = to_own.T @ covariance @ to_own
        for change in rivals:
            self.cov_fixed += np.outer(change, change) / 2

    def _shares(self, contrasts: Array, effects: DesignEffects) -> Array:
        """Of each direction's sandwich, in the variance of contrasts whose variance is 1."""
        return (contrasts @ self._to_own.T @ effects.axes.T) ** 2 * effects.values

    def df(self, contrasts: Array, by_model: Array) -> Array:
        """Satterthwaite's, for a sum of the model's variance and the sandwich's."""
        if not self._effects:
            return by_model
        se = np.sqrt((contrasts @ self.cov_fixed * contrasts).sum(axis=1))
        contrasts = contrasts / np.where(se > 0, se, 1)[:, None]
        share, noise = np.zeros((2, len(contrasts)))
        for effects in self._effects:
            shares = self._shares(contrasts, effects)
            shared = effects.shared(shares, shares.sum(axis=1, keepdims=True))
            noise += (shares * shared / effects.df).sum(axis=1)
            share += shares.sum(axis=1)
        with np.errstate(divide="ignore"):
            df = 1 / (np.maximum(1 - share**2, 0) / by_model + noise)
        return np.clip(df, np.minimum(by_model, 1), by_model)

    def joint(self, contrasts: Array, by_model: FReference) -> FReference:
        """Hotelling's T-squared, for a Wishart with the sandwich's total variance, as under CR2."""
        count = len(contrasts)
        if not self._effects:
            return by_model
        if count == 1:
            return FReference(float(self.df(contrasts, np.array([by_model.df]))[0]))
        basis = np.linalg.qr(contrasts.T)[0].T
        basis = np.linalg.solve(np.linalg.cholesky(basis @ self.cov_fixed @ basis.T), basis)
        share, total = 0.0, 1e-12
        for effects in self._effects:
            shares = self._shares(basis, effects).sum(axis=0)
            shared = sum(effects.shared(shares, shares.sum() / by) for by in (1, count))
            total += (shares * shared / effects.df).sum()
            share += shares.sum() / count
        wishart_df = max(count * (count + 1) / total, count + 1)
        of_sandwich = wishart_df - count + 1
        df = 1 / (max(1 - share**2, 0) / by_model.df + 1 / of_sandwich)
        return FReference(min(df, by_model.df), of_sandwich / wishart_df)
