"""`by=`: a structure whose parameters differ between groups of subjects."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tlmm.covariance.structure import (
    Correlation,
    TimeAxis,
    by_of,
    description_of,
    links_of,
    rival_starts_of,
    scan_of,
)
from tlmm.linalg.arrays import Array

_SHARED = ("clock", "memory", "fading", "absorbs", "has_kinks")


@dataclass(frozen=True)
class Stratified:
    """A copy of `structure` for each of `labels`. `theta` holds their parameters end to end."""

    structure: Correlation
    labels: tuple[Hashable, ...]

    def __getattr__(self, name: str) -> Any:
        if name in _SHARED:
            return getattr(self.structure, name)
        raise AttributeError(name)

    @property
    def time(self) -> str | None:
        return self.structure.time

    @property
    def description(self) -> str:
        return f"{description_of(self.structure)} by {by_of(self.structure)}"

    def _split(self, theta: Array) -> list[Array]:
        return np.split(theta, len(self.labels))

    def start(self, axis: TimeAxis) -> Array:
        return np.tile(self.structure.start(axis), len(self.labels))

    def rival_starts(self, axis: TimeAxis) -> list[Array]:
        return [np.tile(one, len(self.labels)) for one in rival_starts_of(self.structure, axis)]

    def scan(self, theta: Array, axis: TimeAxis) -> list[Array]:
        """Each stratum's in turn, with the others held."""
        parts = self._split(theta)
        return [
            np.concatenate([*parts[:k], scanned, *parts[k + 1 :]])
            for k, part in enumerate(parts)
            for scanned in scan_of(self.structure, part, axis)
        ]

    def matrix(
        self, theta: Array, times: Array, axis: TimeAxis, strata: Array | None = None
    ) -> Array:
        """`strata` has the stratum of each set of times."""
        if strata is None:
            raise TypeError("A structure with by= needs the stratum of each set of times.")
        matrices = np.empty((len(strata), times.shape[-1], times.shape[-1]))
        for stratum, part in enumerate(self._split(theta)):
            members = strata == stratum
            if members.any():
                matrices[members] = self.structure.matrix(part, times[..., members, :], axis)
        return matrices

    def named(self, theta: Array, axis: TimeAxis) -> dict[str, float]:
        return {
            f"{name}[{label}]": value
            for label, part in zip(self.labels, self._split(theta), strict=True)
            for name, value in self.structure.named(part, axis).items()
        }

    def links(self, axis: TimeAxis) -> list[str]:
        return links_of(self.structure, axis) * len(self.labels)

    def unconstrain(self, values: Array, axis: TimeAxis) -> Array:
        return np.concatenate(
            [self.structure.unconstrain(part, axis) for part in self._split(values)]
        )
