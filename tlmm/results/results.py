"""The public face of a fit. The methods are in `inference` and `diagnostics`."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from tlmm.diagnostics import checks, outliers
from tlmm.diagnostics.arbitrary import checked
from tlmm.diagnostics.contamination import contamination
from tlmm.diagnostics.influence import influence
from tlmm.errors import ModelError, Seed
from tlmm.inference import (
    autocorrelation,
    derived,
    error_covariance,
    intervals,
    profile,
    responses,
    scales,
    slopes,
    wald,
)
from tlmm.inference.anova import anova
from tlmm.inference.anova_random import anova_random
from tlmm.inference.autocorrelation import ScoreTest
from tlmm.inference.bootstrap import Bootstrap, bootstrap
from tlmm.inference.compare import alternatives
from tlmm.inference.contrast_coefficients import How
from tlmm.inference.contrasts import contrasts
from tlmm.inference.fit import Fit
from tlmm.inference.impute import impute
from tlmm.inference.labels import by_parameter
from tlmm.inference.means import marginal_means
from tlmm.inference.power import power
from tlmm.inference.predict import fitted_values, on_scale, predict
from tlmm.inference.random_effects import (
    coefficients,
    cov_effects,
    random_effects,
    random_effects_se,
    random_weights,
)
from tlmm.inference.residuals import residuals, simulated_responses
from tlmm.inference.smooths import smooth
from tlmm.inference.variances import icc, principal_components, r_squared, variances
from tlmm.inference.wald import WaldTest
from tlmm.likelihood import user_scale
from tlmm.option_types import Adjust, AutoOrBool, FloatOrLabelled, Scale, Weights
from tlmm.report.document import Report
from tlmm.results import summary, wording
from tlmm.version import Stamped

if TYPE_CHECKING:
    from tlmm.model import Model
    from tlmm.report.plots import Plots


class Results(Stamped):
    """A fitted model, from `tlmm.fit`, `Model.fit` or `Model.evaluate`.

    Pickling passes it between processes that run the same version of tlmm. It is not a format for
    storage.

    Examples
    --------
    >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
    >>> fit.params.round(1).to_dict()
    {'Intercept': 17.3, 'age': 0.6}
    """

    def __init__(self, model: "Model", fit: Fit, options: Mapping[str, Any]) -> None:
        self.model = model
        self._fit = fit
        self._options = options

    @property
    def _observed(self) -> Fit:
        """The fit, for a result that rests on the response."""
        if self._fit.design.no_response:
            raise ModelError(
                "This is a planned study, whose data have no response. Add one, such as simulate() "
                "gives, and use Model.fit() or Model.evaluate()."
            )
        return self._fit

    def _with_caveats(self, table: Any) -> Any:
        """A frame made for a table carries the fit's warnings, and says what is censored."""
        about = table.attrs.get("tlmm")
        if about is not None:
            about["warnings"] = self._fit.warnings
            about["notes"] += wording.censoring_notes(self._fit)
        return table

    def __repr__(self) -> str:
        return wording.one_line(self._fit)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def update(self, formula: str | Sequence[str] | None = None, **changes: Any) -> "Results":
        """Fit again with some changes. All else stays as it was, but `start`.

        The family and the terms of `variance` that tlmm chose stay too, as far as the new model
        can take them. They are chosen afresh if the response or the data change.

        Parameters
        ----------
        formula : str, optional
            As in R, a dot stands for what that side was: ``". ~ . + Sex"``.
        **changes
            `data`, or any option of `tlmm.fit`.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> fit.update(". ~ . + Sex").model.formula
        'distance ~ age + (1 | Subject) + Sex'
        """
        return self.model._refit(formula, {**self._options, **changes})

    @property
    def chosen(self) -> dict[str, Any]:
        """What tlmm chose because no family was named: `family`, `cov_type` and any `variance`.

        ``tlmm.fit(formula, data, **fit.chosen)`` gives the same fit, with nothing left to choose.

        Examples
        --------
        >>> data = tlmm.datasets.load("orthodont")
        >>> tlmm.fit("distance ~ age*Sex + (age | Subject)", data).chosen
        {'family': StudentT(nu=None, by=None), 'variance': 'Sex', 'cov_type': 'robust'}
        """
        return self._fit.chosen.as_options()

    # Reports

    def summary(self, alpha: float = 0.05, digits: int = 3) -> Report:
        """A summary to print or to show, with `as_text`, `as_html`, `as_latex` and `as_markdown`.

        Small values get more than `digits` decimals, so that they keep that many significant
        digits.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> fit.summary().title
        'Linear mixed model with the multivariate t, fitted by Cox-Reid REML'
        """
        return summary.summary(self._fit, alpha, digits)

    @property
    def plot(self) -> "Plots":
        """The plots: ``fit.plot()`` draws four, ``fit.plot.distances()`` and the like one each."""
        from tlmm.report.plots import Plots

        return Plots(self._fit)

    # The fixed effects

    @property
    def params(self) -> pd.Series:
        """The fixed effects."""
        return self._fit.params

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return self._fit.bse

    @property
    def tvalues(self) -> pd.Series:
        """The fixed effects over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for the fixed effects."""
        return self.tidy()["pvalue"].rename(None)

    def cov_params(self, parameters: str | Sequence[str] = "fixed") -> pd.DataFrame:
        """The covariance of the fixed effects, or of the `parameters` that `conf_int` takes.

        It is NaN for a parameter that has no standard error, as on a boundary.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> fit.cov_params().round(3)
                   Intercept    age
        Intercept      0.468 -0.032
        age           -0.032  0.004
        """
        return derived.cov_params(self._fit, parameters)

    def delta_method(
        self, function: Callable[[pd.Series], Any], alpha: float = 0.05
    ) -> pd.DataFrame:
        """A function of the parameters, with the columns of `tidy`, by the delta method.

        Its test is of zero. The part of its variance that comes from the fixed effects has their
        degrees of freedom, and the rest is taken as known.

        Parameters
        ----------
        function
            It gets a Series of all the parameters, labelled as in ``conf_int(parameters="all")``,
            and returns a number, or a dict, Series or list of numbers.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> reaches_25 = fit.delta_method(lambda p: {"age": (25 - p["Intercept"]) / p["age"]})
        >>> reaches_25[["estimate", "se"]].round(1)
             estimate   se
        age      12.9  0.8
        """
        return self._with_caveats(checked(derived.delta_method, self._fit, function, alpha))

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The fixed effects: ``estimate, se, df, statistic, pvalue, lower, upper``.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> fit.tidy()[["estimate", "se"]].round(2)
                   estimate    se
        Intercept     17.28  0.68
        age            0.60  0.06
        """
        table = checked(wald.tidy, self._fit, alpha)
        return self._with_caveats(table)

    # Scales and other parameters

    @property
    def nu(self) -> FloatOrLabelled:
        """The degrees of freedom: a float, or a Series by level.

        It is exactly ``inf`` where the maximum is there.
        """
        return scales.nu(self._fit)

    @property
    def nu_random(self) -> FloatOrLabelled:
        """The random effects' degrees of freedom: the same as `nu` but for `IndependentT`."""
        return scales.nu_random(self._fit)

    @property
    def family_params(self) -> pd.Series:
        """The family's parameters by name, estimated or fixed. The normal has none."""
        return scales.family_params(self._fit)

    @property
    def random_scale(self) -> dict[str, pd.DataFrame]:
        """The scale matrix of each random term.

        For the t, the covariance is nu / (nu - 2) times this.
        """
        return scales.random_scale(self._fit)

    @property
    def error_scale(self) -> FloatOrLabelled:
        """The errors' scale, in squared units.

        It is a float, a Series by level, or a DataFrame by response.

        With several responses and `variance_by`, the DataFrame's rows run over levels and
        responses.
        """
        return scales.error_scale(self._fit)

    @property
    def correlation_params(self) -> pd.Series:
        """The parameters of the errors' correlation structure."""
        return scales.correlation_params(self._fit)

    @property
    def variance_params(self) -> pd.Series:
        """The coefficients of `variance=`, on the log of the error scale.

        Their intercept is the log of `error_scale`.

        Examples
        --------
        >>> data = tlmm.datasets.load("sleepstudy")
        >>> fit = tlmm.fit("Reaction ~ Days + (Days | Subject)", data, variance="Days")
        >>> list(fit.variance_params.index)
        ['Days']
        """
        return scales.variance_params(self._fit)

    def variance_components(self) -> pd.DataFrame:
        """Every parameter but the fixed effects.

        The columns are `estimate`, `se`, `root` (the square root of a scale), `correlation` (for an
        entry off the diagonal) and `status`, which says why a standard error is missing.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> fit.variance_components()[["estimate", "se"]].round(1)
                            estimate   se
        Subject[Intercept]       3.7  1.4
        error                    1.2  0.3
        nu                       5.1  2.6
        """
        table = scales.variance_components(self._fit)
        notes = [] if self._fit.scales_are_variances else [wording.SCALE_NOTE]
        table.attrs["tlmm"] = {"kind": "variance_components", "notes": notes}
        return self._with_caveats(table)

    def error_covariance(self) -> pd.DataFrame | dict[Hashable, pd.DataFrame]:
        """The errors' scale matrix over the visits, or a dict with one for each level that differs.

        For the normal family it is their covariance. It is for rows whose weight is 1, and leaves
        out the random effects.

        Examples
        --------
        >>> data = tlmm.datasets.load("orthodont")
        >>> visits = tlmm.Unstructured(time="age")
        >>> fit = tlmm.fit("distance ~ age*Sex", data, groups="Subject", correlation=visits)
        >>> fit.error_covariance().columns.tolist()
        [8, 10, 12, 14]
        """
        return checked(error_covariance.error_covariance, self._fit)

    def variances(self, implied: bool = False) -> pd.DataFrame:
        """The variances and covariances of the effects and the errors.

        Each is nu / (nu - 2) times its scale, but no more than the fitted effects or errors bear
        out once gross outliers are set aside. `implied` leaves out that cap, as Pinheiro, Liu and
        Wu do, and an entry is then infinite for a nu of 2 or less.

        There is a column for each nu group. An entry is NaN for an error level that does not
        occur in that group. Where each visit has its own scale,
        ``error`` is the first visit's, and every visit has a row such as ``error[age=8]``.
        With several responses and `variance_by`, ``error[y]`` is the first level's, and every level
        has a row such as ``error[Male, y]``. With `variance`, an error variance is the mean over
        the rows, but `implied` with a single nu has the formula's terms at zero.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> fit.variances().round(1)
                            variance
        Subject[Intercept]       4.7
        error                    1.9
        """
        return checked(variances, self._fit, implied)

    def r_squared(self, scales: bool = False) -> pd.Series | pd.DataFrame:
        """Nakagawa's marginal and conditional R-squared, with Johnson's extension to random slopes.

        With f the variance of the population predictions, r the mean over rows of the random
        effects' variance and e that of the errors, marginal = f / (f + r + e) and conditional = (f
        + r) / (f + r + e). Smooths count towards f. r and e are from `variances`, or with `scales`
        from the scales.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> fit.r_squared().round(2).to_dict()
        {'marginal': 0.21, 'conditional': 0.78}
        """
        return checked(r_squared, self._fit, scales)

    def icc(self, scales: bool = False) -> pd.Series | pd.DataFrame:
        """The adjusted intraclass correlation of each grouping factor.

        It is the factor's share of r + e, as in `r_squared`.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> fit.icc().round(2).to_dict()
        {'Subject': 0.72}
        """
        return checked(icc, self._fit, scales)

    def heritability(self, factor: str) -> FloatOrLabelled:
        """Cullis's generalised heritability of a random intercept: a Series for several responses.

        It is 1 less the mean variance of the error in a predicted difference between two levels,
        over twice the factor's variance. With heavy tails it is that of the normal model with the
        same information. Beside a random slope, the intercept is where its covariate is zero, so
        centre that at the value that matters.

        Examples
        --------
        >>> data = tlmm.datasets.load("oats")
        >>> fit = tlmm.fit("yield ~ nitro + Block + (1 | Variety)", data, tlmm.Normal())
        >>> round(fit.heritability("Variety"), 2)
        0.74
        """
        return derived.heritability(self._fit, factor)

    # Criteria and counts

    @property
    def llf(self) -> float:
        """The log-likelihood with every constant, or with ``reml=True`` the restricted one.

        By default it is the full likelihood at the REML estimates, so that it, `aic` and `bic` can
        be compared across fixed effects. With a prior it is the log-likelihood at the mode. It may
        be a lower bound: see `llf_is_bound`.
        """
        return self._fit.llf

    @property
    def llf_is_bound(self) -> bool:
        """Whether `llf` is the variational lower bound, and not the likelihood itself."""
        return self._fit.estimate.accuracy.is_bound

    @property
    def llf_error(self) -> float:
        """The Monte Carlo standard error of `llf`: zero for all but Monte Carlo ECM."""
        return self._fit.estimate.llf_error

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return self._fit.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting observations as R does."""
        return self._fit.bic(self.nobs)

    @property
    def bic_subjects(self) -> float:
        """Schwarz's criterion, counting `n_groups`."""
        return self._fit.bic(self.n_groups)

    @property
    def reml(self) -> bool:
        """Whether the estimates are by REML, as they are by default."""
        return self._fit.reml

    @property
    def n_params(self) -> int:
        """The number of estimated parameters, those on a boundary included."""
        return self._fit.problem.layout.size

    @property
    def nobs(self) -> int:
        """The number of observed response values."""
        return self._fit.problem.n_values

    @property
    def n_groups(self) -> int:
        """The number of subjects.

        With no independent subjects, the levels of the largest factor, or the rows.
        """
        return self._fit.n_groups

    @property
    def n_dropped(self) -> int:
        """The number of rows left out for missing values."""
        return self._fit.design.n_dropped

    # The search

    @property
    def converged(self) -> bool:
        """Whether the search ended on a maximum. It is False for results at given values."""
        return self._fit.converged

    @property
    def singular(self) -> bool:
        """Whether an effect's scale is zero, or some effects or errors are perfectly correlated."""
        return self._fit.singular

    @property
    def algorithm(self) -> str:
        """The name of the algorithm that made the fit."""
        return self._fit.estimate.run.algorithm

    @property
    def n_iter(self) -> int:
        """The number of iterations."""
        return len(self._fit.estimate.run.history) - 1

    @property
    def history(self) -> pd.Series:
        """The objective at the start, iteration 0, and after each iteration.

        For Monte Carlo ECM it is the mean over the draws of the log-density of the data and the
        effects.
        """
        return pd.Series(self._fit.estimate.run.history, name="objective").rename_axis("iteration")

    @property
    def modes(self) -> pd.DataFrame:
        """The distinct maxima that the starts led to, best first, with how many led to each."""
        fit, maxima = self._fit, self._fit.estimate.run.modes
        heights = pd.DataFrame([mode[:2] for mode in maxima], columns=["objective", "n_starts"])
        rows = np.array([user_scale.parameters(fit.problem, mode.point) for mode in maxima])
        return pd.concat([heights, by_parameter(fit, rows.reshape(-1, len(fit.names)))], axis=1)

    @property
    def monte_carlo_error(self) -> pd.Series:
        """The Monte Carlo standard error of each estimate: zero for all but Monte Carlo ECM."""
        fit = self._fit
        error = fit.estimate.monte_carlo_error.copy()
        of_shapes = error[fit.shapes]
        slopes = fit.problem.tails.reported_slopes(fit.point.shape)
        np.multiply(of_shapes, slopes, of_shapes, where=of_shapes > 0)
        return pd.Series(error, fit.names)[fit.free]

    # Random effects

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each random term, the mean of its effects given the data: a row for each level."""
        return checked(random_effects, self._observed, in_response_units=True)

    @property
    def coef(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, each level's own coefficients: the fixed plus its random."""
        return checked(coefficients, self._observed, in_response_units=True)

    @property
    def random_effects_se(self) -> dict[str, pd.DataFrame]:
        """The root of each effect's scale given the data, with the parameters taken as known."""
        return checked(random_effects_se, self._observed)

    @property
    def random_weights(self) -> dict[str, pd.DataFrame]:
        """The expected weight of each standardised effect: 1 if normal, or its subject's."""
        return random_weights(self._observed)

    def cov_effects(self) -> pd.DataFrame:
        """The joint covariance of the fixed effects and the errors in the predicted random effects.

        It is Henderson's for the normal model, and takes the same form for `IndependentT`.
        For `StudentT` each subject's part is its scale given the data.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> fit.cov_effects().shape
        (29, 29)
        """
        return cov_effects(self._observed)

    # Rows, fitted and new

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The fixed and the random effects' sum, for each row that was used.

        Several responses give a DataFrame.
        """
        return fitted_values(self._observed)

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The conditional residuals."""
        return self.residuals()

    def residuals(
        self, kind: Literal["conditional", "marginal", "normalised"] = "conditional"
    ) -> pd.Series | pd.DataFrame:
        """Residuals for each row that was used.

        Parameters
        ----------
        kind : {"conditional", "marginal", "normalised"}
            The response less `fittedvalues`; the response less the population prediction; or the
            conditional residuals times the inverse Cholesky factor of the errors' scale, as nlme's
            "normalized".

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> fit.residuals("marginal").head(3).round(1).tolist()
        [3.9, 1.7, 4.5]
        """
        return residuals(self._observed, kind)

    def predict(
        self,
        newdata: Any = None,
        level: str = "subject",
        interval: Literal["confidence", "prediction"] | None = None,
        alpha: float = 0.05,
        new_subjects: bool = False,
        scale: Scale = "model",
    ) -> pd.Series | pd.DataFrame:
        """Predict the response.

        Parameters
        ----------
        newdata : DataFrame, optional
            By default the fitted rows. A row with a missing value gets NaN.
        level : "subject", "population" or a grouping factor
            "subject" adds the subject's random effects and, at times that were not observed, what
            serial correlation carries over from its residuals. A factor's name adds its effects,
            and those of any factor that it is nested in.
        interval : {None, "confidence", "prediction"}
            For the mean, or for a new observation. The result then has the columns `estimate`,
            `se`, `lower` and `upper`, under each response if there are several.
        new_subjects : bool
            Give a subject that the fit has not seen the population's prediction and its wider
            interval.
        scale : {"model", "response"}
            "response" undoes a log, square root or reciprocal of the response. A prediction is then
            a median, and is labelled so. Under a skewed family it is a back-transformed mean.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (age | Subject)", tlmm.datasets.load("orthodont"))
        >>> fit.predict({"age": [16], "Subject": ["M01"]}, interval="prediction").round(1)
           estimate   se  lower  upper
        0      31.8  1.6   27.9   35.8
        """
        options = newdata, level, interval, alpha, new_subjects
        table = checked(
            predict,
            self._fit if level == "population" else self._observed,
            *options,
            in_response_units=True,
        )
        return on_scale(self._fit, self._with_caveats(table), scale)

    def smooth(
        self,
        variable: str,
        at: Mapping[Hashable, Any] | Sequence[float] | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The population curve of a smooth, with pointwise bands.

        The intercept is included. Other covariates are held at their means and other factors at
        their first levels, and there is a curve for each level of the smooth's ``by``.

        Parameters
        ----------
        variable : str
            The column inside ``s()``.
        at : list or dict, optional
            Its values, by default 101 across its range; or a dict of values for it and for other
            columns.

        Examples
        --------
        >>> data = tlmm.datasets.load("sleepstudy")
        >>> fit = tlmm.fit("Reaction ~ s(Days) + (1 | Subject)", data, tlmm.Normal())
        >>> fit.smooth("Days", at=[0, 9]).round()
           Days  estimate    se  lower  upper
        0     0     251.0  10.0  232.0  271.0
        1     9     346.0  10.0  327.0  365.0
        """
        table = checked(smooth, self._observed, variable, at, alpha)
        return self._with_caveats(table)

    def impute(
        self, kind: Literal["mean", "median", "scale", "draw"] = "mean", seed: Seed = None
    ) -> pd.Series | pd.DataFrame:
        """The responses with their gaps filled, given the subject's values and the estimates.

        Rows that lack a covariate or a label are left out.

        Parameters
        ----------
        kind : {"mean", "median", "scale", "draw"}
            Conditional means; conditional medians, which exist however small nu is; the conditional
            t's scales, in squared units and 0 where observed; or one joint draw of all the gaps.
        seed : int or Generator, optional
            For the draw.

        Examples
        --------
        >>> data = tlmm.datasets.load("orthodont")
        >>> data.loc[0, "distance"] = None
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", data)
        >>> round(float(fit.impute()[0]), 1)
        25.6
        """
        if kind == "draw":
            return impute(self._observed, kind, seed)
        return checked(impute, self._observed, kind, seed, in_response_units=kind != "scale")

    def simulate(self, n: int | None = None, seed: Seed = None) -> pd.Series | pd.DataFrame:
        """Draw new responses for the fitted rows, with new random effects, weights and errors.

        Smooths keep their fitted curves. The result is laid out as `resid` is. With `n`, there are
        that many side by side, under the columns 0, 1, ...

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> fit.simulate(5, seed=1).shape
        (108, 5)
        """
        return simulated_responses(self._fit, n, seed)

    # Tests and marginal means

    def t_test(self, hypotheses: Any, value: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Test combinations of the fixed effects one by one. The columns are those of `tidy`.

        Parameters
        ----------
        hypotheses : str, list of str, or matrix
            Equations such as ``"age + age:Sex[T.Female] = 0"``, or a matrix L for L beta = `value`.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> fit.t_test("age = 0.5")[["estimate", "se", "statistic"]].round(1)
                   estimate   se  statistic
        age = 0.5       0.6  0.1        1.7
        """
        table = checked(wald.t_test, self._fit, hypotheses, value, alpha)
        return self._with_caveats(table)

    def wald_test(self, hypotheses: Any, value: Any = None) -> WaldTest:
        """Test several hypotheses at once, given as for `t_test`.

        Examples
        --------
        >>> data = tlmm.datasets.load("orthodont")
        >>> fit = tlmm.fit("distance ~ age + Sex + (1 | Subject)", data)
        >>> fit.wald_test(["age = 0", "Sex[T.Female] = 0"]).df_num
        2
        """
        return checked(wald.wald_test, self._fit, hypotheses, value)

    def anova(self, type: Literal[2, 3] = 3, *, joint: bool = False) -> pd.DataFrame:
        """An F test of each fixed term, whatever the coding of the factors.

        The columns are ``F, df_num, df_den, pvalue``.

        Type 3 tests a term with factors averaged over and covariates at zero. Type 2 tests it after
        the terms that do not contain it. As in lmerTest, one term contains another only if it adds
        factors or a spline basis to it.
        A smooth has one row for each curve, which tests that the whole curve is flat. A factor
        with a curve for each level is tested on those curves' means over the data, as in mgcv.
        With several responses, `joint` tests each term over all of them at once.

        Examples
        --------
        >>> data = tlmm.datasets.load("orthodont")
        >>> fit = tlmm.fit("distance ~ age + Sex + (1 | Subject)", data)
        >>> fit.anova()[["F", "df_num"]].round()
                F  df_num
        age  86.0       1
        Sex   7.0       1
        """
        table = checked(anova, self._fit, type, joint)
        return self._with_caveats(table)

    def marginal_means(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        at: Mapping[Hashable, Any] | None = None,
        alpha: float = 0.05,
        weights: Weights = "equal",
        scale: Scale = "model",
        *,
        letters: bool = False,
        sort: bool = False,
        adjust: Adjust = "auto",
    ) -> pd.DataFrame:
        """Population means at each level of a factor, as from emmeans, in the columns of `tidy`.

        Other factors are averaged over, and covariates are held at their means.
        One with only two values counts as a factor.

        Parameters
        ----------
        by : str or list, optional
            Give the means within each level of these.
        at : dict, optional
            Values, or lists of values, in place of a covariate's mean or a factor's levels.
        weights : {"equal", "proportional"}
            The other factors' combinations count equally, or as often as the fitted rows have them.
        scale : {"model", "response"}
            "response" undoes a log, square root or reciprocal of the response, which gives medians.
            Tests stay on the model's scale.
        letters : bool
            Add a column `letters`. Two means in one level of `by` share a letter exactly if
            `pairwise` does not tell them apart, at the level `alpha` and with `adjust`. After
            52 letters come accented ones.
        sort : bool
            Order the means from the smallest, within each level of `by`.

        Examples
        --------
        >>> data = tlmm.datasets.load("orthodont")
        >>> fit = tlmm.fit("distance ~ age + Sex + (1 | Subject)", data)
        >>> fit.marginal_means("Sex")["estimate"].round(1).to_dict()
        {'Male': 24.8, 'Female': 22.7}
        """
        options = by, at, alpha, weights, scale, letters, sort, adjust
        table = checked(marginal_means, self._fit, factor, *options)
        return self._with_caveats(table)

    def marginal_slopes(
        self,
        covariate: str,
        by: str | Sequence[str] | None = None,
        at: Mapping[Hashable, Any] | None = None,
        alpha: float = 0.05,
        weights: Weights = "equal",
    ) -> pd.DataFrame:
        """The slope of the population mean in a covariate, as from emmeans' emtrends.

        The arguments and columns are those of `marginal_means`. A curve's slope is taken at the
        covariate's mean, or at its values in `at`: name it in `by` too to get a row for each.
        At a kink it is the slope just above, with a warning.

        Examples
        --------
        >>> data = tlmm.datasets.load("orthodont")
        >>> fit = tlmm.fit("distance ~ age*Sex + (1 | Subject)", data, tlmm.Normal())
        >>> fit.marginal_slopes("age", by="Sex")["estimate"].round(2).to_dict()
        {'Male': 0.78, 'Female': 0.48}
        """
        table = checked(slopes.marginal_slopes, self._fit, covariate, by, at, alpha, weights)
        return self._with_caveats(table)

    def pairwise(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        at: Mapping[Hashable, Any] | None = None,
        adjust: Adjust = "auto",
        alpha: float = 0.05,
        reference: Any = None,
        weights: Weights = "equal",
        scale: Scale = "model",
        *,
        across: bool = False,
    ) -> pd.DataFrame:
        """The differences between each pair of `marginal_means`, or from a reference level.

        Parameters
        ----------
        adjust : {"auto", "tukey", "dunnett", "holm", "bonferroni", "none"}
            It applies to the p-values and the intervals, within each level of `by`. "auto" is
            Tukey's for all pairs, and Dunnett's with `reference`.
        reference : level, optional
            Give each other level less this one. For several factors, a tuple of levels.
        weights : {"equal", "proportional"}
            As for `marginal_means`.
        scale : {"model", "response"}
            "response" gives ratios of medians after a log, and differences of medians after a
            square root or a reciprocal.
        across : bool
            Make one adjustment over all the levels of `by`, and over several responses. Tukey's
            is then made within each level, and Bonferroni's across them.

        Examples
        --------
        >>> data = tlmm.datasets.load("orthodont")
        >>> fit = tlmm.fit("distance ~ age + Sex + (1 | Subject)", data)
        >>> fit.pairwise("Sex")["estimate"].round(1).to_dict()
        {'Male - Female': 2.2}
        """
        options = by, at, adjust, alpha, reference, weights, scale
        return self.contrasts(factor, "pairwise", *options, across=across)

    def contrasts(
        self,
        factor: str | Sequence[str],
        how: How | Sequence[How],
        by: str | Sequence[str] | None = None,
        at: Mapping[Hashable, Any] | None = None,
        adjust: Adjust = "none",
        alpha: float = 0.05,
        reference: Any = None,
        weights: Weights = "equal",
        scale: Scale = "model",
        *,
        across: bool = False,
    ) -> pd.DataFrame:
        """Contrasts of the `marginal_means` of a factor. The other arguments are `pairwise`'s.

        Parameters
        ----------
        how : {"pairwise", "successive", "deviation", "polynomial"}, dict or list
            Every pair; each level less the one before; each level less the mean of all; or the
            linear, quadratic and higher trends, in the levels' own values if they are numbers.
            ``{name: {level: coefficient}}`` gives contrasts of your own. A list, with one kind
            for each of a list of factors, gives their interaction contrasts. `reference` is then
            a list too, with None for a factor that has none.
        adjust : {"none", "holm", "bonferroni", "dunnett", "tukey", "auto"}
            "dunnett" is the exact multivariate t adjustment, and "tukey" is for all pairs. "auto"
            is as in `pairwise`, and Holm's for other contrasts.

        Examples
        --------
        >>> data = tlmm.datasets.load("oats")
        >>> fit = tlmm.fit("yield ~ C(nitro) + (1 | Block/Variety)", data, tlmm.Normal())
        >>> fit.contrasts("nitro", "polynomial")["estimate"].round(1).to_dict()
        {'linear': 73.7, 'quadratic': -64.6, 'cubic': -41.7}
        """
        options = by, at, adjust, alpha, reference, weights, scale, across
        return self._with_caveats(checked(contrasts, self._fit, factor, how, *options))

    def anova_random(self) -> pd.DataFrame:
        """A likelihood-ratio test of each random effect, as from lmerTest's ranova.

        Each row drops one effect, by the fit's own criterion: a slope before its intercept. The
        columns are the smaller model's `llf`, `df`, `statistic` and `pvalue`. After REML that
        `llf` is the restricted one. The p-value allows
        for the boundary, and so is smaller than lmerTest's.

        Examples
        --------
        >>> data = tlmm.datasets.load("sleepstudy")
        >>> fit = tlmm.fit("Reaction ~ Days + (Days | Subject)", data, tlmm.Normal(), reml=True)
        >>> fit.anova_random()["statistic"].round(1).to_dict()
        {'Subject[Days]': 42.8}
        """
        return self._with_caveats(anova_random(self._fit))

    def principal_components(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the principal components of its scale matrix, as lme4's rePCA.

        Each has its `root`, in the response's units, its `share` of the total and the `cumulative`
        share, and then its loading on each effect. The shares depend on the covariates' units.

        Examples
        --------
        >>> data = tlmm.datasets.load("sleepstudy")
        >>> fit = tlmm.fit("Reaction ~ Days + (Days | Subject)", data, tlmm.Normal(), reml=True)
        >>> fit.principal_components()["Subject"]["share"].round(2).tolist()
        [0.95, 0.05]
        """
        return checked(principal_components, self._fit)

    def autocorrelation_test(
        self, time: Hashable, step: float | None = None, groups: Hashable | None = None
    ) -> ScoreTest:
        """Wang and Fan's score test of independent errors against AR(1) on `time`, with `step`.

        It needs no second fit. `groups` names the grouping factor within which the errors form a
        series, which a crossed design needs.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> round(fit.autocorrelation_test("age", step=2).pvalue, 2)
        0.3
        """
        return autocorrelation.autocorrelation_test(self._fit, time, step, groups)

    def power(
        self,
        term: str,
        sizes: int | Sequence[int] | None = None,
        groups: Hashable | None = None,
        alpha: float = 0.05,
        simulations: int = 0,
        *,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: AutoOrBool = "auto",
    ) -> pd.DataFrame:
        """The power of a test, were these the true parameters, for some sizes of the study.

        Parameters
        ----------
        term : str
            A line of `anova`, or a coefficient.
        sizes : int or list, optional
            The numbers of levels of `groups` to which the design is cut or repeated, with its arms
            kept in proportion. By default the number that it has.
        groups : str, optional
            A grouping factor. By default the subjects.
        simulations : int
            With 0, the power is that of the noncentral F with the test's expected degrees of
            freedom. Otherwise this many data sets are simulated and fitted as this one was or, at
            given values, by the default criterion and standard errors.
        seed, n_jobs, progress
            For the simulations, as in `bootstrap`.

        Examples
        --------
        >>> data = tlmm.datasets.load("orthodont")
        >>> fit = tlmm.fit("distance ~ age + Sex + (1 | Subject)", data, tlmm.Normal())
        >>> fit.power("Sex", sizes=[12, 24])["power"].round(2).to_dict()
        {12: 0.45, 24: 0.79}
        """
        options = sizes, groups, alpha, simulations, seed, n_jobs, progress
        return self._with_caveats(power(self._fit, term, *options))

    # Intervals

    def conf_int(
        self,
        alpha: float = 0.05,
        method: Literal["auto", "wald", "profile", "bootstrap"] = "auto",
        parameters: str | Sequence[str] = "fixed",
        **options: Any,
    ) -> pd.DataFrame:
        """Confidence intervals, in the columns `lower` and `upper`.

        That of nu may reach infinity.

        Parameters
        ----------
        method : {"auto", "wald", "profile", "bootstrap"}
            "auto" is Wald's method, but the profile for the ICC.
            Wald intervals are formed on the log of a scale, on Fisher's z of a correlation and on
            1/nu, and are NaN on a boundary. After REML the fixed effects are profiled by ML, as in
            lme4.
        parameters : "fixed", "scale", "all", "icc", or names
            "scale" means the estimated rows of `variance_components`.
        **options
            For `bootstrap`. A profile takes `progress`.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> fit.conf_int(method="profile", parameters="age").round(2)
             lower  upper
        age   0.49   0.71
        """
        if isinstance(parameters, str) and parameters == "icc":
            return self._with_caveats(derived.icc_intervals(self._fit, alpha, method, **options))
        method = "wald" if method == "auto" else method
        if method == "wald" and not options:
            table = checked(intervals.conf_int, self._fit, alpha, method, parameters)
        else:
            table = intervals.conf_int(self._fit, alpha, method, parameters, **options)
        return self._with_caveats(table)

    def bootstrap(
        self,
        n: int = 1000,
        kind: Literal["auto", "parametric", "subject"] = "auto",
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: AutoOrBool = "auto",
    ) -> Bootstrap:
        """Refit to `n` resampled data sets.

        A seed gives the same numbers whatever the number of workers.

        Parameters
        ----------
        kind : {"auto", "parametric", "subject"}
            Simulate from the fit, or draw subjects with replacement. "auto" simulates, unless rows
            are censored.
        n_jobs : int, optional
            As in joblib, whose ``parallel_config`` also applies.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> fit.bootstrap(5).samples.shape
        (5, 5)
        """
        return bootstrap(self._observed, n, kind, seed, n_jobs, progress)

    def profile_nu(
        self, nu: Sequence[float] | None = None, progress: AutoOrBool = "auto"
    ) -> pd.DataFrame:
        """The log-likelihood at each of some values of nu, with the other parameters fitted again.

        The columns are `parameter`, `nu`, `llf` and its Monte Carlo `error`. Each estimated nu is
        profiled in turn; if none was estimated, the fixed ones move together. After REML, `llf`
        is the restricted likelihood.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> fit.profile_nu([2, 5, 30])["llf"].round(1).tolist()
        [-218.8, -216.2, -220.2]
        """
        return profile.profile_nu(self._observed, nu, progress)

    # Several responses

    def conditional(
        self, response: str, se: bool = False, alpha: float = 0.05
    ) -> pd.Series | pd.DataFrame:
        """The regression of one response on the covariates and the other responses of the same row.

        It gives a Series of coefficients. With `se`, it gives the columns of `tidy`, by the delta
        method and with the residual degrees of freedom. For complete normal data and REML they are
        those of least squares.

        Examples
        --------
        >>> data = tlmm.datasets.load("orthodont")
        >>> wide = data.pivot(index="Subject", columns="age", values="distance")
        >>> fit = tlmm.fit("early + late ~ 1", wide.rename(columns={8: "early", 14: "late"}))
        >>> fit.conditional("late").round(1).to_dict()
        {'Intercept': 7.5, 'early': 0.8}
        """
        table = checked(responses.conditional, self._fit, response, se, alpha)
        return self._with_caveats(table)

    def marginal_correlation(
        self,
        time: Hashable | None = None,
        at: Sequence[float] | Mapping[Hashable, Any] | None = None,
    ) -> pd.DataFrame:
        """The correlation of each pair of responses on one occasion, from effects and errors.

        Parameters
        ----------
        time : str, optional
            The column that it varies with. By default the one covariate of the random terms.
        at : list or dict, optional
            Its values, by default 51 across its range; or a dict of values for it and for other
            columns. Other covariates are held at their means, factors at their first levels and
            weights at 1.

        Examples
        --------
        >>> data = tlmm.datasets.load("orthodont")
        >>> data["other"] = data["distance"].to_numpy()[::-1]  # a made-up second response
        >>> fit = tlmm.fit("distance + other ~ age + (1 | Subject)", data)
        >>> fit.marginal_correlation("age", at=[8, 14]).shape
        (2, 1)
        """
        return checked(responses.marginal_correlation, self._fit, time, at)

    # Diagnostics

    def check(self, time: Hashable | None = None) -> pd.DataFrame:
        """Test the model's assumptions, with a row for each that it makes and the data can judge.

        The columns are `passed`, `pvalue`, the `finding`, and the `advice`: a call to try. The
        p-values are adjusted, so that a true model passes every test about 95% of the time.

        Parameters
        ----------
        time : str, optional
            The column in whose order errors may be correlated. By default the model's covariates
            are tried, unless it has a correlation structure already.

        Examples
        --------
        >>> data = tlmm.datasets.load("orthodont")
        >>> checks = tlmm.fit("distance ~ age + (1 | Subject)", data, tlmm.Normal()).check()
        >>> checks.loc["heavy tails in subjects", "advice"]
        'update(family=tlmm.StudentT())'
        """
        return checks.check(self._fit, time)

    def alternatives(self) -> dict[str, "Results"]:
        """The same model under each family that suits its design, for `compare` and `table`.

        This fit is among them. A family whose fit fails is left out, with a warning.

        Examples
        --------
        >>> data = tlmm.datasets.load("penicillin")
        >>> list(tlmm.fit("diameter ~ (1 | plate) + (1 | sample)", data).alternatives())
        ['Normal', 'IndependentT', 'IndependentT(skew=True)']
        """
        return alternatives(self)

    def diagnostics(
        self, alpha: float = 0.05, *, level: Hashable | Sequence[str] | None = None
    ) -> pd.DataFrame:
        """A row for each subject, each observation, or each level of a grouping factor.

        The columns are:

        - `n`, and the squared Mahalanobis `distance` with its parts `distance_random` and
          `distance_error`;
        - `tau`, the weight, between `tau_lower` and `tau_upper`;
        - `pvalue`, from the distance's F law (chi-square for the normal), and Holm's
          `pvalue_adjusted`;
        - `outlier`: whether `pvalue_adjusted` is below `alpha`, so that even the fitted tails do
          not explain it;
        - `pvalue_random` and `pvalue_error` for the parts, from an F matched in two moments;
        - `stands_out`: which of those two is below `alpha`, unadjusted: "effects", "errors", "both"
          or "".

        Observations also have their `leverage`, and their grouping columns at the end.

        Parameters
        ----------
        level : str or list of str, optional
            "row" for the observations, a grouping factor as the summary names it, any column of
            the data, or the combinations of a list of columns. For a column that is called "row",
            pass ``["row"]``. By default it is the subjects, but the observations where there are
            no independent subjects or the family weights rows.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> fit.diagnostics()["tau"].idxmin()
        'M09'
        """
        return outliers.diagnostics(self._observed, alpha, level)

    def influence(
        self,
        method: Literal["auto", "exact", "one-step"] = "auto",
        n_jobs: int | None = None,
        progress: AutoOrBool = "auto",
        groups: Hashable | Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """For each level, `cooks_distance` and the change in each estimate when it is left out.

        Parameters
        ----------
        method : {"auto", "exact", "one-step"}
            Refit without each level, or take one scoring step from the full fit, which needs the
            levels to be independent subjects. "auto" takes the step for more than 100 of those.
            The one-step changes in the scales and in nu are rough.
        n_jobs : int, optional
            For the refits, as in joblib.
        groups : str or list of str, optional
            Whose levels to leave out: a grouping factor as the summary names it, any column of the
            data, or the combinations of several. By default the subjects, or if there are none,
            the grouping factor if there is only one.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> fit.influence("one-step")["cooks_distance"].idxmax()
        'M04'
        """
        return influence(self._fit, method, n_jobs, progress, groups)

    def contamination(
        self,
        row: Hashable,
        shifts: Sequence[float] | None = None,
        response: str | None = None,
        progress: AutoOrBool = "auto",
    ) -> pd.DataFrame:
        """Shift one observation over a range, and refit with the t and with the normal.

        The index is (`family`, `shift`). The columns are the fixed effects, their standard errors
        as ``se(name)``, and the correlation parameters.

        Parameters
        ----------
        row : label
            The observation's label in the data's index.
        shifts : list, optional
            By default 21, out to ten times the spread of the response about its least-squares fit.
        response : str, optional
            With several responses, the one to shift. By default all are.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> fit.contamination(0, shifts=[20])["age"].round(2).to_dict()
        {('t', 20.0): 0.58, ('normal', 20.0): 0.55}
        """
        return contamination(self._observed, row, shifts, response, progress)
