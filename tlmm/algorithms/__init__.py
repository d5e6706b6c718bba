"""Ways to find the maximum. Pass one by name, or as an object to set its options."""

from tlmm.algorithms.algorithm import Algorithm
from tlmm.algorithms.newton import Newton
from tlmm.algorithms.papers.em import ECM, ECME, PXEM, ECMEMarginal, ECMEScoring
from tlmm.algorithms.papers.staudenmayer.mcecm import MonteCarloECM
from tlmm.algorithms.papers.van_dyk import VanDyk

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
