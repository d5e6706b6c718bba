"""Ways to find the maximum. Pass one by name, or as an object to set its options."""

from tlmm.algorithms.algorithm import Algorithm
from tlmm.algorithms.newton import Newton
from tlmm.algorithms.papers.liu_rubin import ECM
from tlmm.algorithms.papers.pinheiro_liu_wu import ECME, PXEM, ECMEMarginal
from tlmm.algorithms.papers.staudenmayer.mcecm import MonteCarloECM
from tlmm.algorithms.papers.van_dyk import VanDyk
from tlmm.algorithms.papers.wang_fan import ECMEScoring

__all__ = [
    "ECM",
    "ECME",
    "PXEM",
    "Algorithm",
    "ECMEMarginal",
    "ECMEScoring",
    "MonteCarloECM",
    "Newton",
    "VanDyk",
]
