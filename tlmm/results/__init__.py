"""Results with their labels. The mathematics is in `inference` and `diagnostics`."""

from tlmm.results.results import Results

__all__ = ["Results"]
