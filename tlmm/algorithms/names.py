"""The algorithms by name."""

from typing import Any

from tlmm.algorithms.algorithm import Algorithm
from tlmm.algorithms.newton import Newton
from tlmm.algorithms.papers.liu_rubin import ECM, EM
from tlmm.algorithms.papers.pinheiro_liu_wu import ECME, PXEM, ECMEMarginal
from tlmm.algorithms.papers.staudenmayer.mcecm import MonteCarloECM
from tlmm.algorithms.papers.van_dyk import VanDyk
from tlmm.algorithms.papers.wang_fan import ECMEScoring
from tlmm.errors import ModelError, listing, suggestion
from tlmm.likelihood.objective import Objective

_ALL: list[Algorithm] = [
    Newton(),
    EM(),
    ECM(),
    ECM(multicycle=True),
    ECME(),
    PXEM(),
    ECMEMarginal(),
    ECMEScoring(),
    VanDyk(0),
    VanDyk(1),
    VanDyk(2),
    VanDyk(1, expand=True),
    VanDyk(2, expand=True),
    MonteCarloECM(),
    MonteCarloECM(plain=True),
]
BY_NAME = {algorithm.name: algorithm for algorithm in _ALL}


def find(algorithm: Any) -> Algorithm:
    if not isinstance(algorithm, str):
        if isinstance(algorithm, type) or not isinstance(algorithm, Algorithm):
            raise ModelError(
                f"algorithm={algorithm!r} is not valid. "
                "Give a name, or an object with name, covers and iterate."
            )
        return algorithm
    if algorithm == "auto":
        return BY_NAME["newton"]
    if algorithm not in BY_NAME:
        raise ModelError(
            f"There is no algorithm {algorithm!r}. {suggestion(algorithm, ['auto', *BY_NAME])}"
        )
    return BY_NAME[algorithm]


def check_covers(algorithm: Algorithm, objective: Objective) -> None:
    if not algorithm.covers(objective):
        covering = [name for name, other in BY_NAME.items() if other.covers(objective)]
        raise ModelError(
            f"The algorithm {algorithm.name!r} does not cover this model. "
            f"Leave out algorithm=, or use one of {listing(covering, 20)}."
        )
