"""Linear mixed models that outliers cannot wreck: the multivariate t in place of the normal."""

from tlmm import algorithms, datasets
from tlmm.covariance import (
    AR,
    ARMA,
    CAR1,
    AnteDependence,
    CompoundSymmetry,
    DampedExponential,
    Known,
    SeparableAR,
    Spatial,
    Toeplitz,
    Unstructured,
)
from tlmm.design.options import Censored
from tlmm.errors import (
    ConvergenceWarning,
    DataError,
    FormulaError,
    ModelError,
    TlmmError,
    TlmmWarning,
)
from tlmm.families import ContaminatedNormal, IndependentT, Normal, SkewT, Slash, StudentT
from tlmm.inference.compare import compare
from tlmm.inference.likelihood_ratio import lrt
from tlmm.likelihood.priors import CholeskyNormal, InverseWishart, Prior
from tlmm.many import ManyFits, fit_many
from tlmm.model import Model, fit
from tlmm.results import Results
from tlmm.results.table import table
from tlmm.version import VERSION

__version__ = VERSION

__all__ = [
    "AR",
    "ARMA",
    "CAR1",
    "AnteDependence",
    "Censored",
    "CholeskyNormal",
    "CompoundSymmetry",
    "ContaminatedNormal",
    "ConvergenceWarning",
    "DampedExponential",
    "DataError",
    "FormulaError",
    "IndependentT",
    "InverseWishart",
    "Known",
    "ManyFits",
    "Model",
    "ModelError",
    "Normal",
    "Prior",
    "Results",
    "SeparableAR",
    "SkewT",
    "Slash",
    "Spatial",
    "StudentT",
    "TlmmError",
    "TlmmWarning",
    "Toeplitz",
    "Unstructured",
    "algorithms",
    "compare",
    "datasets",
    "fit",
    "fit_many",
    "lrt",
    "table",
]
