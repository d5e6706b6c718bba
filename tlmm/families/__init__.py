"""Distributions: a density as a function of a subject's distance and dimension."""

from tlmm.families.family import Family, Shape
from tlmm.families.options import IndependentT, Normal, StudentT

__all__ = ["Family", "IndependentT", "Normal", "Shape", "StudentT"]
