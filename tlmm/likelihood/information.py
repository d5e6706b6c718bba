"""The expected information about the scale parameters and the shapes. The fixed effects are orthogonal."""

import numpy as np

from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.linalg.arrays import Array


def expected_information(objective: Objective, point: Point) -> Array:
    """In the order of the layout, with Psi in its entries. The fixed effects' block is filled too."""
    layout, tails = objective.problem.layout, objective.problem.tails
    scales, shapes = layout.scales, layout.shapes
    information = np.zeros((layout.size, layout.size))
    information[layout.fixed, layout.fixed] = objective.fixed_information(point)
    for kernel, part in objective.parts(point):
        weights = tails.information(kernel.sizes, point.shape, kernel.subjects)
        member = 1.0 * (
            tails.codes(len(kernel.sizes), kernel.subjects) == np.flatnonzero(tails.free)[:, None]
        )
        traces, products = part.traces(weights.scale)
        information[scales, scales] += products / 2 + traces @ (traces * (weights.scale - 1)).T / 4
        information[scales, shapes] += traces @ (member * weights.cross).T
        information[shapes, shapes] += np.diag(member @ weights.shape)
    information[shapes, scales] = information[scales, shapes].T
    return information
