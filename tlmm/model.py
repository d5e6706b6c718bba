"""Joins the stages: formula, objective, algorithm and results."""

import re
from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

from tlmm.algorithms import driver, names, starts
from tlmm.algorithms.algorithm import Algorithm
from tlmm.covariance.structure import Correlation
from tlmm.design import parameter_io
from tlmm.design.build.design_matrices import as_formula
from tlmm.design.censored import Censored
from tlmm.design.checks import degenerate
from tlmm.design.design import Design
from tlmm.design.options import Options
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
from tlmm.fitting import choices, estimation
from tlmm.formula.reading.caller import CallerNames
from tlmm.formula.reading.updating import updated
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.priors import BoundPrior, Prior
from tlmm.likelihood.support import Feature
from tlmm.results import Results
from tlmm.results.diagnostics.far_rows import FarRows
from tlmm.results.parameters.scales import as_start
from tlmm.results.presentation.wording import cautions
from tlmm.standard_errors.information import SANDWICHES
from tlmm.version import Stamped


def _as_columns(groups: Any) -> Any:
    """A short list of names is several columns. A longer one is values, which `Options` refuses."""
    is_names = isinstance(groups, list) and all(isinstance(name, str) for name in groups)
    return tuple(groups) if is_names and len(groups) <= 4 else groups


def _search_settings(
    tol: float | None, maxiter: int | None, n_starts: int, seed: Seed, progress: bool | str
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
        pandas, polars or Arrow. Rows with a missing value in a used column are left out.
    family : StudentT, IndependentT, SkewT, Normal, Slash, ContaminatedNormal or your own
        By default ``StudentT()``, but ``IndependentT()`` where there are no independent subjects,
        as with smooths or crossed factors, or where they are few or large: under 10, under two for
        each fixed effect, or with 20 rows or more on average. Both estimate nu. A fit's
        ``model.family`` is the one used.
    correlation : AR, ARMA, CAR1, Unstructured, Spatial or another structure, optional
        The errors' correlation within the innermost grouping factor, or within `groups`.
    groups : str, optional
        The subject, where no random term names one. With neither, each row is a subject.
    variance_by : str, optional
        A column whose levels each get an error scale.
    variance : str, optional
        Terms in which the log of the error scale is linear, such as ``"log(dose) + arm"``.
        ``fitted()`` is the row's fitted value, so ``"log(fitted())"`` is a power of the mean.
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
        random_structure: str = "unstructured",
        response_structure: str = "unstructured",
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
        self._build(formula, data, options, prior, kept={})

    def _build(
        self,
        formula: str | Sequence[str],
        data: Any,
        options: Options,
        prior: Prior | None,
        kept: Mapping[str, Any],
    ) -> None:
        is_list = isinstance(formula, Sequence) and not isinstance(formula, str)
        self.formula = list(formula) if is_list else formula
        self.correlation = options.correlation
        self.prior = prior
        self._design = Design(formula, data, options, CallerNames(caller()[0], kept))
        self.family = self._design.family
        self._prior = None
        if prior is not None:
            self._design.support.require(Feature.PRIOR)
            self._prior = BoundPrior(prior, self._design.problem)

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

    def fit(
        self,
        algorithm: str | Algorithm = "auto",
        reml: bool = False,
        cov_type: str = "auto",
        df_method: str = "auto",
        start: Results | Mapping[str, Any] | str | None = None,
        n_starts: int = 1,
        tol: float | None = None,
        maxiter: int | None = None,
        seed: Seed = 0,
        progress: bool | str = "auto",
    ) -> Results:
        """Estimate the parameters.

        Parameters
        ----------
        algorithm : str or object
            "auto", the name of one of the papers' algorithms, or an object from `tlmm.algorithms`.
        reml : bool
            REML for the normal model. For the t it is the Cox-Reid adjusted profile likelihood.
        cov_type : {"auto", "expected", "observed", "sandwich", "cr2", "cr3"}
            Where the standard errors come from. "auto" is "observed" with censored rows or a
            skewed family, and else "expected". For `IndependentT`, "expected" is the observed
            information about the fixed effects, with Huber's correction for gross errors.
            "auto" also allows for far-out rows, and for a sharp edge of skewed effects.
            "cr2" and "cr3" are the sandwich with small-sample corrections, as in clubSandwich.
        df_method : {"auto", "satterthwaite", "kenward-roger", "normal"}
            "auto" is Satterthwaite's method, but z tests with a prior and for Monte Carlo ECM.
            "kenward-roger" adjusts the standard errors and F too, and needs ``reml=True``.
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
        >>> model.fit(reml=True, n_starts=3).reml
        True
        """
        check_choice("reml", reml, (True, False))
        model = self._for_algorithm(algorithm, reml)
        design, problem = model._design, model._design.problem
        settings = _search_settings(tol, maxiter, n_starts, seed, progress)
        options = {
            "algorithm": algorithm,
            "reml": reml,
            "cov_type": cov_type,
            "df_method": df_method,
        }
        options |= {name: value for name, value in vars(settings).items() if name in _FIT_OPTIONS}
        cov_type = choices.settled_cov_type(problem, cov_type)
        choices.check(problem, cov_type, df_method, reml, has_prior=self.prior is not None)
        degenerate.check_fixed_fit(design)
        if design.has_idle_groups and cov_type not in SANDWICHES:
            outcome = (
                "this is least squares" if problem.tails.is_normal else "rows are uncorrelated"
            )
            warn(
                f"groups= adds no random effect, so {outcome}. For a random intercept, "
                f"add (1 | {design.options.groups}) to the formula."
            )
        far = FarRows(design, bool(reml), cov_type)
        estimate = estimation.fit(
            problem,
            algorithm,
            reml=bool(reml),
            prior=self._prior,
            cov_type="kenward-roger" if df_method == "kenward-roger" else cov_type,
            start=model._start(start),
            settings=replace(settings, further_starts=far.starts),
        )
        errors_vanished = problem.errors.smallest_root(estimate.point.errors) < 1e-7
        if errors_vanished or not estimate.run.converged:
            degenerate.check_random_fit(design)
        is_left_to_tlmm = options["cov_type"] == "auto" and df_method != "kenward-roger"
        if is_left_to_tlmm and far.are_discounted(estimate):
            estimate.cov_type = "observed"
        if is_left_to_tlmm and estimate.is_on_sharp_edge:
            estimate.cov_type = "edge"
        choices.check_lone_effects(estimate, self.exog_names)
        if df_method == "auto":
            df_method = estimate.default_df_method if self.prior is None else "normal"
        if not estimate.run.converged:
            warn(
                f"The fit did not converge: {estimate.run.trouble}. Do not trust its estimates.",
                ConvergenceWarning,
            )
        results = Results(model, design, estimate, df_method, options, far.cautions(estimate))
        for caution in cautions(results._fit):
            warn(caution)
        return results

    def _for_algorithm(self, algorithm: Any, reml: bool) -> "Model":
        """This model or, if the algorithm does not cover its default, the one with `StudentT`."""
        problem = self._design.problem
        if not self._design.default_reason or problem.censored is not None:
            return self
        if names.find(algorithm).covers(Objective(problem, bool(reml))):
            return self
        model = copy(self)
        model._design = self._design.weighting_subjects()
        model.family = model._design.family
        return model

    def _start(self, start: Results | Mapping[str, Any] | str | None) -> Point | None:
        if start is None:
            return None
        if isinstance(start, str):
            check_choice("start", start, starts.NAMED_STARTS)
            return starts.NAMED_STARTS[start](self._design.problem)
        base = starts.moment_start(self._design.problem)
        if isinstance(start, Mapping):
            return parameter_io.read_point(self._design, start, base, partial=True)
        if not isinstance(start, Results):
            raise ModelError(
                "start takes an earlier fit, a dict of named values, 'pinheiro' or 'van-dyk'."
            )
        if start._fit.design.responses != self._design.responses:
            raise ModelError(
                f"The fit in start= is of {start.model.endog_names!r}. "
                f"Give a fit of {self.endog_names!r}."
            )
        # An earlier fit may be of another model. Each kind of value is taken if it suits this one.
        earlier = as_start(start._fit, self.exog_names)
        if not set(start.variance_params.index) <= set(self._design.variance_names):
            del earlier["error_scale"]  # it is the intercept of other terms
        for name, value in earlier.items():
            try:
                base = parameter_io.read_point(self._design, {name: value}, base, partial=True)
            except ModelError:
                continue
        return base

    def evaluate(
        self,
        params: Any = None,
        random_scale: Any = None,
        error_scale: Any = None,
        correlation_params: Any = None,
        nu: Any = None,
        nu_random: float | None = None,
        seed: Seed = 0,
        family_params: Any = None,
        variance_params: Any = None,
    ) -> Results:
        """Results at given values, with no fitting: to simulate, find power, or check a table.

        Give every parameter that the model would estimate, in the form that `Results` reports it,
        or as plain lists and arrays in the same order. Tests use the normal distribution. `seed`
        is accepted for older programs: nothing here is random.

        Examples
        --------
        >>> model = tlmm.Model("distance ~ age + (1 | Subject)", tlmm.datasets.load("orthodont"))
        >>> planned = model.evaluate([17, 0.5], random_scale=4, error_scale=2, nu=5)
        >>> planned.bse.round(2).tolist()
        [0.87, 0.07]
        """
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
        design, problem = self._design, self._design.problem
        parameter_io.check_complete(design, given)
        point = parameter_io.read_point(design, given, starts.moment_start(problem), partial=False)
        estimate = estimation.at_given_values(problem, point, self._prior)
        return Results(self, design, estimate, "normal")

    def _refit(self, formula: str | Sequence[str] | None, changes: Mapping[str, Any]) -> Results:
        """For `Results.update`. A name in the new text is read afresh, and others are kept."""
        check_options("update", changes)
        given = {"data": self._design.source, "prior": self.prior, **changes}
        for_fit = {name: given.pop(name) for name in _FIT_OPTIONS if name in given}
        data, prior = given.pop("data"), given.pop("prior")
        if "groups" in given:
            given["groups"] = _as_columns(given["groups"])
        mentioned = re.findall(r"\w+", f"{formula or ''} {given.get('variance') or ''}")
        kept = {
            name: kept_object
            for name, kept_object in self._design.kept_objects.items()
            if name not in mentioned
        }
        model = copy(self)
        formula = self.formula if formula is None else updated(self.formula, formula)
        model._build(formula, data, replace(self._design.options, **given), prior, kept)
        return model.fit(**for_fit)


_FIT_OPTIONS = keywords(Model.fit)


def check_options(function: str, options: Mapping[str, Any]) -> None:
    if "method" in options:
        raise TypeError(
            f"{function}() has no option 'method'. Pass reml=True for REML or reml=False for ML, "
            "and choose the search with algorithm=."
        )
    check_keywords(function, options, keywords(Model.__init__)[1:] + _FIT_OPTIONS)
