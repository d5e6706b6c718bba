"""Joins the stages: formula, objective, algorithm and results."""

from collections import ChainMap
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from tlmm.algorithms import driver, names, starts
from tlmm.algorithms.algorithm import Algorithm, Run
from tlmm.algorithms.papers.staudenmayer.latent import LatentModel
from tlmm.algorithms.papers.staudenmayer.mcecm import MonteCarloECM
from tlmm.covariance.structure import Correlation
from tlmm.design import degenerate, stated
from tlmm.design.arrays import as_formula
from tlmm.design.design import Design, Options
from tlmm.errors import (
    ConvergenceWarning,
    ModelError,
    caller,
    check_choice,
    check_count,
    check_keywords,
    check_positive,
    keywords,
    listing,
    warn,
)
from tlmm.families.options import AnyFamily, StudentT
from tlmm.inference.estimate import Estimate, ExactEstimate, MonteCarloEstimate
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.point import Point
from tlmm.likelihood.priors import BoundPrior, Prior
from tlmm.likelihood.rowwise import RowKernel
from tlmm.results import Results


class Model:
    """A linear mixed model and its data, ready to fit.

    Parameters
    ----------
    formula : str or list of str
        As in lme4, such as ``"y ~ x + (x | subject)"``. A list gives each response its own terms.
    data : DataFrame
        pandas, polars or Arrow. Rows with a missing value in a used column are left out.
    family : StudentT, Normal or IndependentT
        By default ``StudentT()``, with nu estimated.
    correlation : AR, CAR1, CompoundSymmetry, Unstructured or Known, optional
        The errors' correlation within the innermost grouping factor, or within `groups`.
    groups : str, optional
        The subject, where no random term names one. With neither, each row is a subject.
    variance_by : str, optional
        A column whose levels each get an error scale.
    weights : str, optional
        A column of known precision weights: a row's error scale is divided by its weight.
    random_structure : {"unstructured", "by-response", "diagonal"}
        Whether random effects are correlated across responses, only within each, or not at all.
    response_structure : {"unstructured", "diagonal"}
        Whether errors are correlated across responses.
    prior : Prior, optional
        For ``Normal()``: fit the posterior mode.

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
        weights: Hashable | None = None,
        random_structure: str = "unstructured",
        response_structure: str = "unstructured",
        prior: Prior | None = None,
    ) -> None:
        self.formula = (
            formula
            if isinstance(formula, str) or not isinstance(formula, Sequence)
            else list(formula)
        )
        self.family, self.correlation, self.prior = (
            StudentT() if family is None else family,
            correlation,
            prior,
        )
        if (
            isinstance(groups, list)
            and len(groups) <= 4
            and all(isinstance(name, str) for name in groups)
        ):
            groups = tuple(groups)
        options = Options(
            self.family,
            correlation,
            groups,
            variance_by,
            weights,
            random_structure,
            response_structure,
        )
        frame = caller()[0]
        self._design = Design(formula, data, options, ChainMap(frame.f_locals, frame.f_globals))
        self._prior = None if prior is None else BoundPrior(prior, self._design.problem)

    @classmethod
    def from_arrays(
        cls, y: Any, X: Any, Z: Any = None, groups: Any = None, *, data: Any = None, **options: Any
    ) -> "Model":
        """A model from NumPy arrays, or from patsy or formulaic design matrices.

        Parameters
        ----------
        y, X, Z : array
            The responses and the fixed and random designs, a row for each observation. No intercept is added.
        groups : array
            Each row's subject.
        data : DataFrame, optional
            Further columns, for options that name one, such as a structure's `time`.
        **options
            As for `Model`. `variance_by` and `weights` may be arrays.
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
        algorithm: str | Algorithm | MonteCarloECM = "auto",
        reml: bool = False,
        cov_type: str = "expected",
        df_method: str = "auto",
        start: Results | Mapping[str, Any] | str | None = None,
        n_starts: int = 1,
        tol: float | None = None,
        maxiter: int | None = None,
        seed: int | None = 0,
        progress: bool | str = "auto",
    ) -> Results:
        """Estimate the parameters.

        Parameters
        ----------
        algorithm : str or object
            "auto", the name of one of the papers' algorithms, or an object from `tlmm.algorithms`.
        reml : bool
            REML for the normal model. For the t it is the Cox-Reid adjusted profile likelihood.
        cov_type : {"expected", "observed", "sandwich"}
            Where the standard errors come from. `IndependentT` has the observed information only.
        df_method : {"auto", "satterthwaite", "normal"}
            "auto" is Satterthwaite's method, but z tests for `IndependentT` and with a prior.
        start : Results, dict or str, optional
            An earlier fit, some of the values that `evaluate` takes, "pinheiro" or "van-dyk".
        n_starts : int
            Also try ``n_starts - 1`` random starts, and keep the best. `Results.modes` lists what they found.
        tol, maxiter : optional
            Each algorithm has its own defaults. By default the search stops at a predicted gain of 1e-8.
        seed : int or None
            For random starts and Monte Carlo draws.
        progress : bool or "auto"
            "auto" shows a bar in a terminal or a notebook once a run has taken two seconds.
        """
        design, problem = self._design, self._design.problem
        check_choice("reml", reml, (True, False))
        check_choice("progress", progress, ("auto", True, False))
        check_count("n_starts", n_starts)
        for option, value, check in (
            ("tol", tol, check_positive),
            ("maxiter", maxiter, check_count),
        ):
            if value is not None:
                check(option, value)
        if seed is not None:
            check_count("seed", seed, least=0)
        df_method = self._check_inference(bool(reml), cov_type, df_method)
        degenerate.check_fixed_fit(design)
        if design.has_idle_groups and problem.tails.is_normal and cov_type != "sandwich":
            warn(
                f"groups= adds no random effect, so this is least squares. For a random intercept, add "
                f"(1 | {design.options.groups}) to the formula."
            )

        # The EM algorithms' E-step is the row kernel's state, so one evaluation then serves both.
        chosen = names.find(algorithm, problem)
        rowwise = problem.tails.by_row or getattr(chosen, "uses_rows", False)
        objective = Objective(
            problem, bool(reml), self._prior, [RowKernel(problem)] if rowwise else None
        )
        names.check_covers(chosen, objective)
        first = self._start(start)
        settings = driver.Settings(tol, maxiter, n_starts, seed, progress)
        estimate: Estimate
        if isinstance(chosen, MonteCarloECM):
            degenerate.check_random_fit(design)
            model = LatentModel(problem)
            estimate = MonteCarloEstimate(model, chosen.fit(model, first, settings), seed)
        else:
            estimate = ExactEstimate(
                objective, driver.maximise(chosen, objective, first, settings), cov_type
            )
        if not estimate.run.converged or problem.errors.smallest_root(estimate.point.errors) < 1e-7:
            degenerate.check_random_fit(design)
        results = Results(self, design, estimate, df_method)
        if not results.converged:
            warn(
                f"The fit did not converge: {estimate.run.trouble}. Do not trust its estimates.",
                ConvergenceWarning,
            )
        elif (note := results._nu_bound_note()) is not None:
            warn(note)
        return results

    def _check_inference(self, reml: bool, cov_type: str, df_method: str) -> str:
        """Returns the df method that "auto" stands for."""
        problem = self._design.problem
        check_choice("cov_type", cov_type, ("expected", "observed", "sandwich"))
        check_choice("df_method", df_method, ("auto", "satterthwaite", "normal"))
        if problem.tails.by_row and (
            reml or cov_type == "sandwich" or df_method == "satterthwaite"
        ):
            option = (
                "reml=True"
                if reml
                else "the sandwich"
                if cov_type == "sandwich"
                else "Satterthwaite's method"
            )
            raise ModelError(
                f"IndependentT has no exact likelihood, which {option} needs. Leave it out and use bootstrap() for "
                "small samples, or use StudentT."
            )
        if cov_type == "sandwich" and problem.n_subjects <= len(problem.X):
            raise ModelError(
                "The sandwich needs more independent subjects than fixed effects, and crossed or smooth terms "
                "leave none. Use cov_type='expected'."
            )
        if cov_type == "sandwich" and self.prior is not None:
            raise ModelError(
                "The sandwich does not apply to a posterior mode. Use cov_type='expected'."
            )
        exact = not problem.tails.by_row and self.prior is None
        return ("satterthwaite" if exact else "normal") if df_method == "auto" else df_method

    def _start(self, start: Results | Mapping[str, Any] | str | None) -> Point | None:
        if start is None:
            return None
        if isinstance(start, str):
            check_choice("start", start, starts.NAMED_STARTS)
            return starts.NAMED_STARTS[start](self._design.problem)
        base = starts.moment_start(self._design.problem)
        if isinstance(start, Mapping):
            return stated.read_point(self._design, start, base, partial=True)
        if not isinstance(start, Results):
            raise ModelError(
                "start takes an earlier fit, a dict of named values, 'pinheiro' or 'van-dyk'."
            )
        if start._design.responses != self._design.responses:
            raise ModelError(
                f"The fit in start= is of {start.model.endog_names!r}. Give a fit of {self.endog_names!r}."
            )
        # An earlier fit may be of another model. Each kind of value is taken if it suits this one.
        for name, value in start._as_start(self.exog_names).items():
            try:
                base = stated.read_point(self._design, {name: value}, base, partial=True)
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
        seed: int | None = 0,
    ) -> Results:
        """Results at stated values, with no fitting: to simulate, to work out power, or to check a table.

        Give every parameter that the model would estimate, in the form that `Results` reports it, or as
        plain lists and arrays in the same order. Tests use the normal distribution. `seed` serves
        `IndependentT`, whose results need Monte Carlo draws.
        """
        values = (params, random_scale, error_scale, correlation_params, nu, nu_random)
        given = {
            name: value
            for name, value in zip(stated.NAMES, values, strict=True)
            if value is not None
        }
        design, problem = self._design, self._design.problem
        if absent := [name for name in stated.needed(design) if name not in given]:
            raise ModelError(
                f"evaluate() needs a value for every parameter. Give {listing(absent)} too."
            )
        point = stated.read_point(design, given, starts.moment_start(problem), partial=False)
        if problem.tails.by_row:
            model = LatentModel(problem)
            return Results(
                self,
                design,
                MonteCarloEstimate(model, MonteCarloECM().at(model, point, seed), seed),
                "normal",
            )
        objective = Objective(problem, prior=self._prior)
        run = Run(point, "", np.array([objective.value(point)]))
        return Results(self, design, ExactEstimate(objective, run), "normal")


_FIT_OPTIONS, _MODEL_OPTIONS = keywords(Model.fit), keywords(Model.__init__)


def fit(
    formula: str | Sequence[str], data: Any, family: AnyFamily | None = None, **options: Any
) -> Results:
    """Fit a linear mixed model: short for ``Model(formula, data, ...).fit(...)``.

    It takes the options of `Model` and of `Model.fit`.

    Examples
    --------
    >>> data = tlmm.datasets.load("orthodont")
    >>> fit = tlmm.fit("distance ~ age*Sex + (age | Subject)", data)
    >>> round(fit.llf, 2), round(fit.nu, 2)
    (-206.23, 5.04)
    """
    check_keywords("fit", options, _MODEL_OPTIONS[2:] + _FIT_OPTIONS)
    fitting = {name: options.pop(name) for name in _FIT_OPTIONS if name in options}
    return Model(formula, data, family, **options).fit(**fitting)
