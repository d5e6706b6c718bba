"""Joins the stages: formula, objective, algorithm and results."""

import re
from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Literal, get_args

from tlmm import defaults
from tlmm.algorithms import driver, names, starts
from tlmm.algorithms.algorithm import Algorithm
from tlmm.algorithms.newton import Newton
from tlmm.covariance.structure import Correlation
from tlmm.design import parameter_io
from tlmm.design.checks import degenerate
from tlmm.design.design import Design
from tlmm.design.design_matrices import as_formula
from tlmm.design.options import Censored, Chosen, Options
from tlmm.diagnostics.cautions import with_cautions
from tlmm.diagnostics.far_rows import FarRows
from tlmm.errors import (
    ConvergenceWarning,
    ModelError,
    Seed,
    caller,
    check_choice,
    check_count,
    check_keywords,
    check_positive,
    keywords,
    plain_seed,
    warn,
)
from tlmm.families.named_families import AnyFamily
from tlmm.fitting import estimation
from tlmm.fitting.estimate import Estimate
from tlmm.formula.reading.caller import CallerNames
from tlmm.formula.reading.parse import response_names
from tlmm.formula.reading.updating import updated
from tlmm.inference.fit import Fit
from tlmm.inference.scales import as_start
from tlmm.likelihood.point import Point
from tlmm.likelihood.priors import BoundPrior, Prior
from tlmm.likelihood.support import Feature
from tlmm.linalg.threads import on_one_thread
from tlmm.option_types import AutoOrBool, CovType, DfMethod, RandomStructure, ResponseStructure
from tlmm.results import Results
from tlmm.version import Stamped


def _as_columns(groups: Any) -> Any:
    """A short list of names is several columns. A longer one is values, which `Options` refuses."""
    is_names = isinstance(groups, list) and all(isinstance(name, str) for name in groups)
    return tuple(groups) if is_names and len(groups) <= 4 else groups


def _search_settings(
    tol: float | None, maxiter: int | None, n_starts: int, seed: Seed, progress: AutoOrBool
) -> driver.Settings:
    check_choice("progress", progress, ("auto", True, False))
    check_count("n_starts", n_starts)
    if tol is not None:
        check_positive("tol", tol)
    if maxiter is not None:
        check_count("maxiter", maxiter)
    return driver.Settings(tol, maxiter, n_starts, plain_seed(seed), progress)


class Model(Stamped):
    """A linear mixed model and its data, ready to fit.

    Parameters
    ----------
    formula : str or list of str
        As in lme4, such as ``"y ~ x + (x | subject)"``. A list gives each response its own terms.
    data : DataFrame
        pandas, polars or Arrow. Rows with a missing value in a used column are left out. For
        `evaluate`, they need no response.
    family : StudentT, IndependentT, SkewT, Normal, Slash, ContaminatedNormal or your own
        By default ``StudentT()``, but ``IndependentT()`` where there are no independent subjects,
        as with smooths or crossed factors, or where they are few or large: under 10, under two for
        each fixed effect, or with 20 rows or more on average. Both estimate nu. A response with
        many ties gets ``Normal()``. `Results.chosen` has the one used.
    correlation : AR, ARMA, CAR1, Unstructured, Spatial or another structure, optional
        The errors' correlation within the innermost grouping factor, or within `groups`.
    groups : str, optional
        The subject, where no random term names one. With neither, each row is a subject.
    variance_by : str, optional
        A column whose levels each get an error scale.
    variance : str, optional
        Terms in which the log of the error scale is linear, such as ``"log(dose) + arm"``.
        ``fitted()`` is the row's fitted value, so ``"log(fitted())"`` is a power of the mean.
        With no `family`, `variance_by` or `variance`, a fit takes any terms of the fixed effects
        that the scale clearly follows.
    weights : str, optional
        A column of known precision weights: a row's error scale is divided by its weight.
    random_structure : {"unstructured", "by-response", "diagonal"}
        Whether random effects are correlated across responses, only within each, or not at all.
    response_structure : {"unstructured", "diagonal"}
        Whether errors are correlated across responses.
    prior : Prior, optional
        For ``Normal()``: fit the posterior mode.
    censored : Censored, optional
        The columns that flag rows whose recorded response is a limit.

    Examples
    --------
    >>> model = tlmm.Model("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
    >>> model.fit().converged
    True
    """

    def __init__(
        self,
        formula: str | Sequence[str],
        data: Any,
        family: AnyFamily | None = None,
        *,
        correlation: Correlation | None = None,
        groups: Hashable | Sequence[str] | None = None,
        variance_by: Hashable | None = None,
        variance: str | None = None,
        weights: Hashable | None = None,
        random_structure: RandomStructure = "unstructured",
        response_structure: ResponseStructure = "unstructured",
        prior: Prior | None = None,
        censored: Censored | None = None,
    ) -> None:
        options = Options(
            family=family,
            correlation=correlation,
            groups=_as_columns(groups),
            variance_by=variance_by,
            variance=variance,
            weights=weights,
            random_structure=random_structure,
            response_structure=response_structure,
            censored=censored,
        )
        self._build(formula, data, options, prior, kept={}, earlier=None)

    @on_one_thread
    def _build(
        self,
        formula: str | Sequence[str],
        data: Any,
        options: Options,
        prior: Prior | None,
        kept: Mapping[str, Any],
        earlier: Chosen | None,
    ) -> None:
        """`earlier` is what was chosen for the fit that this one updates, if that still stands."""
        self.correlation = options.correlation
        self.prior = prior
        self._named, self._earlier = options, earlier
        if earlier is not None and earlier.variance is not None:
            options = replace(options, variance=earlier.variance)
        design = Design(formula, data, options, CallerNames(caller()[0], kept))
        self._complete(design)

    def _complete(self, design: Design) -> None:
        self.formula = design.formula
        self._design, self._chosen = defaults.complete(
            design, self._named, self._earlier, Newton(), "auto"
        )
        self._prior = None
        if self.prior is not None:
            self._design.support.require(Feature.PRIOR)
            self._prior = BoundPrior(self.prior, self._design.problem)

    @property
    def family(self) -> AnyFamily:
        """The one that was named, or else the default for these data."""
        return self._design.family

    @classmethod
    def from_arrays(
        cls, y: Any, X: Any, Z: Any = None, groups: Any = None, *, data: Any = None, **options: Any
    ) -> "Model":
        """A model from NumPy arrays, or from patsy or formulaic design matrices.

        Parameters
        ----------
        y, X, Z : array
            The responses and the fixed and random designs, a row for each observation. No
            intercept is added.
        groups : array
            Each row's subject.
        data : DataFrame, optional
            Further columns, for options that name one, such as a structure's `time`, and for
            the terms of `variance`.
        **options
            As for `Model`. `variance_by` and `weights` may be arrays.

        Examples
        --------
        >>> data = tlmm.datasets.load("sleepstudy").assign(one=1.0)
        >>> X = data[["one", "Days"]]
        >>> tlmm.Model.from_arrays(data["Reaction"], X, X, data["Subject"]).exog_names
        ['one', 'Days']
        """
        extras = {
            "groups": groups,
            **{name: options.pop(name, None) for name in ("variance_by", "weights")},
        }
        formula, frame, named = as_formula(y, X, Z, extras, data)
        return cls(formula, frame, **named, **options)  # type: ignore[arg-type]

    @property
    def exog_names(self) -> list[str]:
        """The names of the fixed effects."""
        return self._design.fixed_names

    @property
    def endog_names(self) -> str:
        """The name of the response, or those of several joined by +."""
        return " + ".join(self._design.responses)

    def __repr__(self) -> str:
        return f"<tlmm.Model {self.formula!r}, {self.family!r}, {len(self._design.rows)} rows>"

    @on_one_thread
    def fit(
        self,
        algorithm: str | Algorithm = "auto",
        reml: AutoOrBool = "auto",
        cov_type: CovType = "auto",
        df_method: DfMethod = "auto",
        start: Results | Mapping[str, Any] | str | None = None,
        n_starts: int = 1,
        tol: float | None = None,
        maxiter: int | None = None,
        seed: Seed = 0,
        progress: AutoOrBool = "auto",
    ) -> Results:
        """Estimate the parameters.

        Parameters
        ----------
        algorithm : str or object
            "auto", the name of one of the papers' algorithms, or an object from `tlmm.algorithms`.
        reml : "auto" or bool
            True is REML, which for the t is the Cox-Reid adjusted profile likelihood, and False is
            ML. "auto" is REML unless the algorithm has only ML, and reports the full likelihood at
            those estimates.
        cov_type : {"auto", "robust", "expected", "observed", "sandwich", "cr2", "cr3"}
            Where the standard errors come from. "robust" is the information while the scores agree
            with it, and moves to a bias-reduced sandwich where they vary more. "auto" is "robust",
            but "expected" for `Normal` by name, or "observed" if that is censored. "cr2" and "cr3"
            are the sandwich with small-sample corrections, as in clubSandwich.
        df_method : {"auto", "satterthwaite", "kenward-roger", "normal"}
            "auto" is Satterthwaite's method, but z tests with a prior and for Monte Carlo ECM.
            "kenward-roger" adjusts the standard errors and F too, and needs REML.
        start : Results, dict or str, optional
            An earlier fit, some of the values that `evaluate` takes, "pinheiro" or "van-dyk".
        n_starts : int
            Also try ``n_starts - 1`` random starts, and keep the best. `Results.modes` lists what
            they found.
        tol, maxiter : optional
            Each algorithm has its own defaults. By default the search stops at a predicted gain of
            1e-8.
        seed : int, Generator or None
            For random starts and Monte Carlo draws.
        progress : bool or "auto"
            "auto" shows a bar in a terminal or a notebook once a run has taken two seconds.

        Examples
        --------
        >>> model = tlmm.Model("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> model.fit(n_starts=3).reml
        True
        """
        if self._design.no_response is not None:
            raise self._design.no_response
        check_choice("reml", reml, ("auto", True, False))
        settings = _search_settings(tol, maxiter, n_starts, seed, progress)
        asked = {"algorithm": algorithm, "reml": reml, "cov_type": cov_type, "df_method": df_method}
        asked |= {name: value for name, value in vars(settings).items() if name in FIT_OPTIONS}

        check_choice("cov_type", cov_type, get_args(CovType))
        check_choice("df_method", df_method, get_args(DfMethod))
        search = names.find(algorithm)
        design, chosen, is_restricted, method = defaults.for_fit(
            self._design, self._named, self._chosen, search, reml, cov_type, df_method, self.prior
        )
        degenerate.check_fixed_fit(design)
        if design.has_idle_groups and not method.is_sandwich:
            _warn_of_idle_groups(design)
        far = FarRows(design, is_restricted)

        def fit(design: Design) -> Estimate:
            return estimation.fit(
                design.problem,
                search,
                reml=is_restricted,
                prior=self._prior,
                method=method,
                start=self._start(start, design),
                settings=replace(settings, further_starts=far.starts(design.problem)),
            )

        estimate = fit(design)
        errors_vanished = design.problem.errors.smallest_root(estimate.point.errors) < 1e-7
        if errors_vanished or not estimate.run.converged:
            degenerate.check_random_fit(design)
        if self._leaves_spread_open and isinstance(search, Newton):
            design, estimate, spread = defaults.with_unequal_spread(design, estimate, fit)
            chosen = replace(chosen, spread=spread)
        estimate.covariance.check_fit(self.exog_names)
        if df_method == "auto":
            df_method = estimate.default_df_method if self.prior is None else "normal"
        if not estimate.run.converged:
            warn(
                f"The fit did not converge: {estimate.run.trouble}. Do not trust its estimates.",
                ConvergenceWarning,
            )
        fitted = Fit(design, estimate, df_method, self.prior, chosen, reml)
        fitted = with_cautions(fitted, far.cautions(estimate))
        for caution in fitted.cautions:
            warn(caution.text)
        model = copy(self)
        model._design = design
        model._chosen = model._earlier = replace(chosen, cov_type=None)
        return Results(model, fitted, asked)

    @property
    def _leaves_spread_open(self) -> bool:
        named = self._named
        names_none = named.family is None and named.variance is None and named.variance_by is None
        return names_none and self._earlier is None

    def _start(
        self, start: Results | Mapping[str, Any] | str | None, design: Design
    ) -> Point | None:
        if start is None:
            return None
        if isinstance(start, str):
            check_choice("start", start, starts.NAMED_STARTS)
            return starts.NAMED_STARTS[start](design.problem)
        base = starts.moment_start(design.problem)
        if isinstance(start, Mapping):
            return parameter_io.read_point(design, start, base, partial=True)
        if not isinstance(start, Results):
            raise ModelError(
                "start takes an earlier fit, a dict of named values, 'pinheiro' or 'van-dyk'."
            )
        if start._fit.design.responses != design.responses:
            raise ModelError(
                f"The fit in start= is of {start.model.endog_names!r}. "
                f"Give a fit of {self.endog_names!r}."
            )
        # An earlier fit may be of another model. Each kind of value is taken if it suits this one.
        earlier = as_start(start._fit, self.exog_names)
        if not set(start.variance_params.index) <= set(design.variance_names):
            del earlier["error_scale"]  # it is the intercept of other terms
        for name, value in earlier.items():
            try:
                base = parameter_io.read_point(design, {name: value}, base, partial=True)
            except ModelError:
                continue
        return base

    @on_one_thread
    def evaluate(
        self,
        params: Any = None,
        random_scale: Any = None,
        error_scale: Any = None,
        correlation_params: Any = None,
        nu: Any = None,
        nu_random: float | None = None,
        *,
        family_params: Any = None,
        variance_params: Any = None,
        df_method: Literal["auto", "normal"] = "auto",
    ) -> Results:
        """Results at given values, with no fitting: to simulate, find power, or check a table.

        Give every parameter that the model would estimate, in the form that `Results` reports it,
        or as plain lists and arrays in the same order. Tests have the degrees of freedom that
        Satterthwaite's method would be expected to give after REML. They are z tests with
        ``df_method="normal"``, a prior or censoring.

        Examples
        --------
        >>> model = tlmm.Model("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> planned = model.evaluate([17, 0.5], random_scale=4, error_scale=2, nu=5)
        >>> planned.bse.round(2).tolist()
        [0.87, 0.07]
        """
        check_choice("df_method", df_method, ("auto", "normal"))
        values = (
            params,
            random_scale,
            error_scale,
            correlation_params,
            variance_params,
            nu,
            nu_random,
            family_params,
        )
        pairs = zip(parameter_io.NAMES, values, strict=True)
        given = {name: value for name, value in pairs if value is not None}
        model = self._with_tails() if nu is not None else self
        design, problem = model._design, model._design.problem
        parameter_io.check_complete(design, given)
        point = parameter_io.read_point(design, given, starts.moment_start(problem), partial=False)
        estimate = estimation.at_given_values(problem, point, self._prior)
        has_df = df_method == "auto" and self.prior is None and problem.censored is None
        fit = Fit(design, estimate, "satterthwaite" if has_df else "normal", self.prior)
        return Results(model, with_cautions(fit), {})

    def _with_tails(self) -> "Model":
        """A planned study has a nu whatever ties its placeholder response has."""
        if not self._chosen.is_for_ties:
            return self
        model, design = copy(self), self._design
        model._chosen = replace(defaults.by_design(design), spread=self._chosen.spread)
        assert model._chosen.family is not None
        model._design = design.completed(model._chosen.family, design.options.variance)
        return model

    def _refit(self, formula: str | Sequence[str] | None, changes: Mapping[str, Any]) -> Results:
        """For `Results.update`. A name in the new text is read afresh, and others are kept."""
        check_options("update", changes)
        given = {"data": self._design.source, "prior": self.prior, **changes}
        for_fit = {name: given.pop(name) for name in FIT_OPTIONS if name in given}
        data, prior = given.pop("data"), given.pop("prior")
        if "groups" in given:
            given["groups"] = _as_columns(given["groups"])
        mentioned = re.findall(r"\w+", f"{formula or ''} {given.get('variance') or ''}")
        kept = {
            name: kept_object
            for name, kept_object in self._design.kept_objects.items()
            if name not in mentioned
        }
        formula = self.formula if formula is None else updated(self.formula, formula)
        is_same_response = "data" not in changes and response_names(formula) == response_names(
            self.formula
        )
        earlier = self._chosen.kept_after(given) if is_same_response else None
        model = copy(self)
        model._build(formula, data, replace(self._named, **given), prior, kept, earlier)
        return model.fit(**for_fit)


def _warn_of_idle_groups(design: Design) -> None:
    outcome = "this is least squares" if design.problem.tails.is_normal else "rows are uncorrelated"
    warn(
        f"groups= adds no random effect, so {outcome}. For a random intercept, "
        f"add (1 | {design.options.groups}) to the formula."
    )


FIT_OPTIONS = keywords(Model.fit)


def check_options(function: str, options: Mapping[str, Any]) -> None:
    if "method" in options:
        raise TypeError(
            f"{function}() has no option 'method'. REML is the default: pass reml=False for ML, "
            "and choose the search with algorithm=."
        )
    check_keywords(function, options, keywords(Model.__init__)[1:] + FIT_OPTIONS)


def fit(
    formula: str | Sequence[str],
    data: Any,
    family: AnyFamily | None = None,
    *,
    correlation: Correlation | None = None,
    groups: Hashable | Sequence[str] | None = None,
    variance_by: Hashable | None = None,
    variance: str | None = None,
    weights: Hashable | None = None,
    random_structure: RandomStructure = "unstructured",
    response_structure: ResponseStructure = "unstructured",
    prior: Prior | None = None,
    censored: Censored | None = None,
    algorithm: str | Algorithm = "auto",
    reml: AutoOrBool = "auto",
    cov_type: CovType = "auto",
    df_method: DfMethod = "auto",
    start: Results | Mapping[str, Any] | str | None = None,
    n_starts: int = 1,
    tol: float | None = None,
    maxiter: int | None = None,
    seed: Seed = 0,
    progress: AutoOrBool = "auto",
    **unknown: Any,
) -> Results:
    """Fit a linear mixed model: short for ``Model(formula, data, ...).fit(...)``.

    `Model` describes the options up to `censored`, and `Model.fit` the rest. Any other is an error
    that names the nearest.

    Examples
    --------
    >>> data = tlmm.datasets.load("orthodont")
    >>> fit = tlmm.fit("distance ~ age*Sex + (age | Subject)", data)
    >>> round(fit.llf, 2), round(fit.nu, 2)
    (-201.34, 8.74)
    """
    check_options("fit", unknown)
    model = Model(
        formula,
        data,
        family,
        correlation=correlation,
        groups=groups,
        variance_by=variance_by,
        variance=variance,
        weights=weights,
        random_structure=random_structure,
        response_structure=response_structure,
        prior=prior,
        censored=censored,
    )
    return model.fit(
        algorithm, reml, cov_type, df_method, start, n_starts, tol, maxiter, seed, progress
    )
