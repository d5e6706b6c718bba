"""Error structures: from unconstrained parameters to matrices and named values."""

from tlmm.covariance.autoregressive import AR, CAR1
from tlmm.covariance.compound import CompoundSymmetry
from tlmm.covariance.known import Known
from tlmm.covariance.structure import Correlation, TimeAxis
from tlmm.covariance.unstructured import Unstructured

__all__ = ["AR", "CAR1", "CompoundSymmetry", "Correlation", "Known", "TimeAxis", "Unstructured"]
