"""The fixed effects and their Wald inference."""

import numpy as np
import pandas as pd

from tlmm.errors import check_alpha
from tlmm.inference import wald
from tlmm.results.fit import Fit
from tlmm.results.frame_notes import described


def params(fit: Fit) -> pd.Series:
    return pd.Series(fit.values.beta, fit.design.fixed_names, float, copy=True)


def cov_params(fit: Fit) -> pd.DataFrame:
    names = fit.design.fixed_names
    return pd.DataFrame(fit.problem.units.cov_beta(fit.estimate.cov_fixed), names, names)


def bse(fit: Fit) -> pd.Series:
    variances = np.diag(fit.problem.units.cov_beta(fit.estimate.cov_fixed))
    return pd.Series(np.sqrt(variances), fit.design.fixed_names, float)


def tidy(fit: Fit, alpha: float) -> pd.DataFrame:
    check_alpha(alpha)
    se = bse(fit).to_numpy()
    tests = wald.t_tests(params(fit).to_numpy(), se, fit.df(fit.problem.units.fixed), alpha)
    return described(pd.DataFrame(tests, fit.design.fixed_names), fit, "tidy", alpha)
