"""Error structures: from unconstrained parameters to matrices and named values."""

from tlmm.covariance.antedependence import AnteDependence
from tlmm.covariance.arma import ARMA
from tlmm.covariance.autoregressive import AR, CAR1
from tlmm.covariance.compound import CompoundSymmetry
from tlmm.covariance.damped import DampedExponential
from tlmm.covariance.known import Known
from tlmm.covariance.spatial import Spatial
from tlmm.covariance.structure import Correlation, TimeAxis
from tlmm.covariance.toeplitz import Toeplitz
from tlmm.covariance.unstructured import Unstructured

__all__ = [
    "AR",
    "ARMA",
    "CAR1",
    "AnteDependence",
    "CompoundSymmetry",
    "Correlation",
    "DampedExponential",
    "Known",
    "Spatial",
    "TimeAxis",
    "Toeplitz",
    "Unstructured",
]
