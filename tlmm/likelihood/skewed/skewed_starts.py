"""Starts for `SkewT`, whose likelihood can be stationary at no skewness and peak on each side.

It also has maxima at which the effects are as skewed as the family allows.
There G is singular, and the effects all lie on one side of a plane, their *edge*. If the data
determine the effects well, the likelihood falls sharply where the edge crosses a subject, and has a
maximum for each face of the effects' convex hull. The nearest faces have the highest.

Newton's method cannot turn a sharp edge far. So, as in an interior point method, the edge is first
blurred by some variance in G, and then sharpened by stages.
"""

import numpy as np
from scipy import spatial

from tlmm.families.skew_t import HALF_NORMAL_VARIANCE, mean_of_half_t
from tlmm.likelihood.point import Point, Scale
from tlmm.likelihood.problem import Problem
from tlmm.likelihood.protocol import Climb, Likelihood
from tlmm.linalg.arrays import Array, symmetric_root

_MOST_EFFECTS = 3  # beyond which a hull has too many faces
_MOST_SUBJECTS = 1000  # beyond which the other starts find the edge
_MOST_FACES = 4
_NEGLIGIBLE = 1e-3  # a root of the effects' scale, as a share of the largest
_BLUR = 0.1  # at first, in the effects' standard deviations
_SHARPENING = 4  # at each stage
_WITHIN_REACH = 3.0  # of the best height: what sharpening might make up after the first stage


def skewed_starts(problem: Problem, symmetric: Point) -> list[Point]:
    """With the same variances, both ways along each principal axis, nearly as far as can be."""
    floor = 0.2 * problem.errors.smallest_root(symmetric.errors)
    scale = symmetric.scales[-1]._replace(roots=np.maximum(symmetric.scales[-1].roots, floor))
    psi = scale.matrix
    starts = []
    for skew in 1.6 * scale.factor.T:
        normal_part = symmetric_root(psi - HALF_NORMAL_VARIANCE * np.outer(skew, skew))
        scales = (*symmetric.scales[:-1], Scale.of(normal_part, problem.terms[-1].blocks))
        starts += [symmetric.but(scales=scales, skew=side * skew) for side in (1, -1)]
    return starts


def _nearest_faces(effects: Array) -> list[tuple[Array, float]]:
    """The inward normal of each, and its distance from zero."""
    if len(effects) == 1:
        planes = np.array([[1, -effects.max()], [-1, effects.min()]])
    else:
        planes = spatial.ConvexHull(effects.T).equations
    nearest = planes[np.argsort(-planes[:, -1])][:_MOST_FACES]
    return [(-plane[:-1], -plane[-1]) for plane in nearest if plane[-1] < 0]


def _with_last_scale(point: Point, scale: Scale) -> Point:
    return point.but(scales=(*point.scales[:-1], scale))


def _blurred(problem: Problem, symmetric: Point, normal: Array, distance: float) -> Point:
    """A point whose edge lies along a face of the standardised effects' hull."""
    factor = symmetric.scales[-1].factor
    flattened = factor - (1 - _BLUR) * np.outer(factor @ normal, normal)
    scale = Scale.of(flattened, problem.terms[-1].blocks)
    skew = factor @ normal * distance / mean_of_half_t(symmetric.shape[0])
    return _with_last_scale(symmetric, scale).but(skew=skew)


def _extrapolated(before: Point, point: Point) -> Point:
    """The next stage's, were the location and the skewness linear in the blur."""
    return point.but(
        beta=point.beta + (point.beta - before.beta) / _SHARPENING,
        skew=point.skew + (point.skew - before.skew) / _SHARPENING,
    )


def _sharpened(
    likelihood: Likelihood, climb: Climb, start: Point, axis: int, height: float
) -> Point | None:
    """Climb with one of G's roots held ever lower. None once `height` is out of reach."""
    problem, entries = likelihood.problem, likelihood.problem.layout.terms[-1]
    moving = np.ones(problem.layout.size, bool)
    moving[entries.part] = (entries.rows != axis) | (entries.columns != axis)
    before, reach = None, _WITHIN_REACH
    while True:
        point, reached = climb(start, moving)
        if reached < height - reach:
            return None
        basis, roots = point.scales[-1]
        sharper = roots.copy()
        sharper[axis] /= _SHARPENING
        blur_of_errors = problem.errors.smallest_root(point.errors) / 10
        if sharper[axis] < roots[axis + 1 :].max(initial=blur_of_errors):
            sharper[axis:] = 0
            return _with_last_scale(point, Scale(basis, sharper))
        start = _with_last_scale(point, Scale(basis, sharper))
        if before is not None:
            start = max(start, _extrapolated(before, start), key=likelihood.value)
        before, reach = point, reach / 2.5


def edge_starts(
    likelihood: Likelihood, symmetric: Point, height: float, climb: Climb
) -> list[Point]:
    """Starts near those maxima that may lie above `height`, from the fit with no skewness."""
    scale = symmetric.scales[-1]
    rank = int((scale.roots > _NEGLIGIBLE * scale.roots[0]).sum())
    if not 0 < rank <= _MOST_EFFECTS or likelihood.problem.n_subjects > _MOST_SUBJECTS:
        return []
    effects = likelihood.posterior(symmetric).effects[-1]
    standardised = scale.basis[:, :rank].T @ effects / scale.roots[:rank, None]
    try:
        faces = _nearest_faces(standardised)
    except spatial.QhullError:  # the subjects are too few, or lie in a plane
        return []
    starts = []
    for normal, distance in faces:
        normal = np.pad(normal, (0, len(effects) - rank))
        start = _blurred(likelihood.problem, symmetric, normal, distance)
        if sharp := _sharpened(likelihood, climb, start, rank - 1, height):
            starts.append(sharp)
    return starts
