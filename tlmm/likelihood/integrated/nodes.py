"""Sums over a grid of each subject's effects, for a batch of subjects with about as many rows.

A subject's nodes are u = m + S z, where m and S S' are the mean and covariance of its normal
approximation. Everything that is linear in u is held as coefficients of the basis (1, z).

The grids of z are ever finer. The first is Gauss and Hermite's, for effects that are nearly normal.
Each other is the trapezoid rule on the nodes 2.6 sinh(s), with s evenly spaced. It is as good near
the centre, and reaches the far tails and second modes that the t makes.
"""

from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from tlmm.families.rows.student_rows import StudentRows
from tlmm.likelihood.integrated.approximation import Approximation
from tlmm.linalg.arrays import Array, cholesky, run_starts
from tlmm.linalg.threads import in_threads
from tlmm.numerics.quadrature import hermite, sinh_rule

_BATCH = 150_000  # rows times nodes at a time: they stay in the cache, and keep a thread busy
_PADDING = 1500  # rows times nodes, which cost less than another batch would
_HERMITE_NODES = 5
# For each further level, the nodes along an axis and the largest s. Reach and density both grow.
_LEVELS = (
    (11, 1.7),
    (15, 1.9),
    (21, 2.15),
    (31, 2.45),
    (47, 2.8),
    (71, 3.2),
    (115, 3.6),
    (191, 4.0),
    (331, 4.4),
    (601, 4.9),
    (1201, 5.5),
)
_FINEST = {1: 11, 2: 8, 3: 5}  # by the number of effects: up to about 50,000 nodes

Result = TypeVar("Result")


class Grid(NamedTuple):
    basis: Array  # (1 + effects, nodes): a row of ones, and then the nodes z
    log_widths: Array  # of each node's cell
    products: Array  # (nodes, (1 + effects)^2): those of each pair of rows of `basis`


def finest_level(dimensions: int) -> int:
    return _FINEST[dimensions]


def _along_an_axis(level: int) -> tuple[Array, Array, Array]:
    """The nodes, the widths of their cells, and how far towards the grid's edge each lies."""
    if not level:
        nodes, masses = hermite(_HERMITE_NODES)
        return nodes, masses * np.exp(nodes**2 / 2), 0 * nodes
    count, reach = _LEVELS[level - 1]
    nodes, widths = sinh_rule(-reach, reach, count)
    return 2.6 * nodes, widths, np.arcsinh(nodes) / reach


@cache
def grid(dimensions: int, level: int) -> Grid:
    """The far corners are left out, and the standard normal integrates to exactly 1."""
    along_an_axis, cell_widths, outwards = _along_an_axis(level)
    index = np.reshape(np.meshgrid(*[np.arange(len(outwards))] * dimensions), (dimensions, -1))
    index = index[:, np.linalg.norm(outwards[index], axis=0) <= 1.07]
    nodes, widths = along_an_axis[index], cell_widths[index].prod(axis=0)
    normal = np.exp(-(nodes**2).sum(axis=0) / 2) / (2 * np.pi) ** (dimensions / 2)
    basis = np.vstack([np.ones(len(widths)), nodes])
    products = (basis[:, None] * basis).reshape(-1, len(widths)).T.copy()
    return Grid(basis, np.log(widths / (widths @ normal)), products)


class Placement:
    """Where the nodes lie.

    Attributes
    ----------
    effects : array
        The coefficients of u, [m, S]: (subjects, effects, 1 + effects).
    errors : array
        Those of e = a - C u: (rows, 1 + effects).
    """

    def __init__(self, q: Approximation) -> None:
        self.q = q
        self.model = q.model
        (self.term,), problem = q.model.terms, q.model.problem
        root = cholesky(q.solver.effect_variances()[0])
        self.log_volumes = np.log(np.einsum("jjm->jm", root)).sum(axis=0)
        self.effects = np.concatenate([q.means[0][:, None], root], axis=1).transpose(2, 0, 1).copy()
        along_z = -np.einsum("jn,jkn->kn", self.term.Z, problem.subjects.broadcast(root))
        self.errors = np.vstack([q.centre[: problem.n_values], along_z]).T.copy()

    def _alike(self, levels: Array, subjects: Array) -> Iterator[Array]:
        """Subjects with one grid and one size, or with several where padding spares a batch."""
        sizes = self.model.problem.sizes
        keys = levels[subjects] * (sizes.max() + 1) + sizes[subjects]
        order = np.argsort(keys, kind="stable")
        held, *others = np.split(subjects[order], run_starts(keys[order])[1:])
        for more in others:
            last, next_one = held[-1], more[0]
            n_nodes = len(grid(self.term.width, int(levels[last])).log_widths)
            padding = len(held) * (sizes[next_one] - sizes[last]) * n_nodes
            if levels[next_one] == levels[last] and padding <= _PADDING:
                held = np.concatenate([held, more])
            else:
                yield held
                held = more
        yield held

    def each_batch(
        self, work: Callable[["Nodes"], Result], levels: Array, subjects: Array | None = None
    ) -> list[Result]:
        """For all subjects or some, each with the grid of its level."""
        problem = self.model.problem
        subjects = np.arange(problem.n_subjects) if subjects is None else subjects
        batches = []
        for alike in self._alike(levels, subjects):
            rule = grid(self.term.width, int(levels[alike[0]]))
            step = max(1, _BATCH // (problem.sizes[alike[-1]] * len(rule.log_widths)))
            batches += [(alike[first : first + step], rule) for first in range(0, len(alike), step)]
        return in_threads(lambda batch: work(Nodes(self, *batch)), batches)


class Nodes:
    """One batch. `errors` is (subjects * rows, nodes) and `effects` (subjects * effects, nodes).

    A subject with fewer `rows` than the others repeats its last, where `real` is false.
    """

    def __init__(self, placement: Placement, subjects: Array, grid: Grid) -> None:
        self.subjects = subjects
        self.grid = grid
        model = placement.model
        sizes = model.problem.sizes[subjects, None]
        places = np.arange(sizes[-1, 0])
        self.real = places < sizes
        self.rows = rows = model.problem.starts[subjects, None] + np.minimum(places, sizes - 1)
        self.density = model.rows.take(rows.ravel())
        self._effect_density = model.effect_density
        self.errors = placement.errors[rows.ravel()] @ grid.basis
        self.effects = placement.effects[subjects].reshape(-1, len(grid.basis)) @ grid.basis
        self._error_logs = self._log_densities()
        self._effect_logs = self._effect_density.log_density(self.effects)
        logs = self.total(self._error_logs) + self.split(self._effect_logs).sum(axis=1)
        logs += grid.log_widths
        peak = logs.max(axis=1, keepdims=True)
        self._masses = np.exp(logs - peak)
        self._totals = self._masses.sum(axis=1, keepdims=True)
        self.log_integrals = (peak + np.log(self._totals))[:, 0] + placement.log_volumes[subjects]

    def _log_densities(self) -> Array:
        """Under the t each row is given its subject's mean, which is quicker and sums the same.

        The derivatives in nu are linear in these logs, and they too are only ever summed.
        """
        if not isinstance(self.density, StudentRows) or self.density.is_normal:
            return self.density.log_density(self.errors)
        means = self.density.mean_log_density(self.split(self.errors), self.real)
        return means.repeat(self.rows.shape[1], 0)

    def split(self, values: Array) -> Array:
        """(..., subjects, rows or effects, nodes)."""
        return values.reshape(*values.shape[:-2], len(self.subjects), -1, values.shape[-1])

    def total(self, values: Array) -> Array:
        """The sum over each subject's rows."""
        return (1.0 * self.real[:, None] @ self.split(values))[..., 0, :]

    @cached_property
    def probabilities(self) -> Array:
        """Of each node, given the subject's data."""
        return self._masses / self._totals

    @cached_property
    def _weighted_basis(self) -> Array:
        return (self.probabilities[:, None] * self.grid.basis).swapaxes(1, 2)

    def mean(self, values: Array) -> Array:
        """(subjects, rows or effects)."""
        return (self.split(values) @ self.probabilities[:, :, None])[..., 0]

    def with_basis(self, values: Array) -> Array:
        """The mean of values times (1, z): (subjects, rows or effects, 1 + effects)."""
        return self.split(values) @ self._weighted_basis

    @cached_property
    def basis_moments(self) -> Array:
        """The mean of (1, z)(1, z)'."""
        size = len(self.grid.basis)
        return (self.probabilities @ self.grid.products).reshape(-1, size, size)

    @cached_property
    def influence(self) -> Array:
        return self.density.influence(self.errors)

    @cached_property
    def effect_influence(self) -> Array:
        if self._effect_density.is_normal:
            return self.effects
        return self._effect_density.influence(self.effects)

    @cached_property
    def shape_scores(self) -> Array:
        return self.density.shape_scores(self.errors, self._error_logs)

    @cached_property
    def shape_totals(self) -> Array:
        return self.total(self.shape_scores)

    def effect_shape_scores(self) -> Array:
        return self._effect_density.shape_scores(self.effects, self._effect_logs)

    def weight_moments(self) -> tuple[Array, Array]:
        """The mean of tau and of its square, for the rows and for the effects."""
        of_rows = self.density.weight_moments(self.errors)
        return self.mean(of_rows), self.mean(self._effect_density.weight_moments(self.effects))


MOST_EFFECTS = max(_FINEST)
