"""`tlmm.fit_many`: one model for each of many responses, with the false discovery rate."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tlmm.data.source import Source, unknown_column
from tlmm.errors import (
    ModelError,
    TlmmError,
    check_alpha,
    held_back,
    listing,
    plain_seed,
    suggestion,
    warn,
)
from tlmm.formula.reading.updating import with_response
from tlmm.inference import anova, wald
from tlmm.inference.fit import Fit
from tlmm.inference.multiplicity import benjamini_hochberg
from tlmm.linalg.arrays import Array
from tlmm.linalg.threads import on_one_thread
from tlmm.model import FIT_OPTIONS, Model, check_options
from tlmm.numerics.parallel import in_parallel
from tlmm.option_types import AutoOrBool
from tlmm.results import Results
from tlmm.version import Stamped

_DOT = "response_of_fit_many"  # the column that stands for each response in turn
_ANOVA = ["F", "df_num", "df_den", "pvalue"]


class _Status(NamedTuple):
    converged: bool = False
    nobs: int = 0
    family: str = ""
    nu: float = np.nan
    warning: str = ""
    error: str = ""


class _Table(NamedTuple):
    terms: list[str]
    numbers: Array


class _Outcome(NamedTuple):
    """All that is kept of one fit. The tables are None unless it converged."""

    status: _Status
    coefficients: _Table | None = None
    anova: _Table | None = None


@dataclass(frozen=True, eq=False)
class _Fitter:
    """`plan` is the model with no response, on only the columns that it uses."""

    formula: str
    plan: Model
    hypotheses: anova.Hypotheses
    options: Mapping[str, Any]

    def fit(self, name: Hashable, source: Source) -> Results:
        """A response that has every row shares the plan's matrices. Any other gets its own."""
        design, model = self.plan._design, copy(self.plan)
        formula, response = with_response(self.formula, str(name))
        column = source.read([str(name)])[str(name)]
        if design.rows.positions is not None:
            column = column.take(design.rows.positions)
        if column.missing().any() or column.name in design.rows.columns:
            model._build(formula, source, model._named, model.prior, design.kept_objects, None)
        else:
            design = design.with_column(_DOT, column, formula, response)
            design.source = source
            model._complete(design)
        return model.fit(**self.options)

    @on_one_thread
    def __call__(self, task: tuple[Hashable, pd.Series]) -> _Outcome:
        name, values = task
        with held_back() as warnings:
            try:
                results = self.fit(name, self.plan._design.source.with_columns({str(name): values}))
                tables = self._tables(results._fit) if results.converged else ()
            except (TlmmError, np.linalg.LinAlgError) as error:
                return _Outcome(_Status(warning=" ".join(warnings), error=str(error)))
        family, nu = type(results.model.family).__name__, float(np.min(results.nu))
        status = _Status(results.converged, results.nobs, family, nu, " ".join(warnings))
        return _Outcome(status, *tables)

    def _tables(self, fit: Fit) -> tuple[_Table, _Table]:
        is_shared = fit.design.frame is self.plan._design.frame
        hypotheses = self.hypotheses if is_shared else anova.Hypotheses(fit.design, 3)
        of_terms = anova.tests_of_terms(fit, hypotheses)
        se, df = np.sqrt(np.diag(fit.cov_beta)), fit.df(fit.problem.units.fixed)
        return (
            _Table(fit.design.fixed_names, np.transpose([fit.values.beta, se, df])),
            _Table(list(of_terms), np.reshape(list(of_terms.values()), (-1, len(_ANOVA)))),
        )


def _stacked(tables: Mapping[Hashable, _Table | None], columns: list[str]) -> pd.DataFrame:
    kept = {name: table for name, table in tables.items() if table is not None}
    labels = [(name, term) for name, table in kept.items() for term in table.terms]
    numbers = np.vstack([np.empty((0, len(columns))), *(table.numbers for table in kept.values())])
    return pd.DataFrame(
        numbers, pd.MultiIndex.from_tuples(labels, names=["response", "term"]), columns
    )


def _adjusted(frame: pd.DataFrame) -> pd.DataFrame:
    by_term = frame.groupby("term", sort=False)["pvalue"]
    return frame.assign(
        pvalue_adjusted=by_term.transform(lambda pvalues: benjamini_hochberg(pvalues.to_numpy()))
    )


class ManyFits(Stamped):
    """The results of `tlmm.fit_many`. ``fits[name]`` fits that response again, for its `Results`.

    The frames leave out a response whose fit failed or did not converge. `pvalue_adjusted` is
    Benjamini and Hochberg's, over the responses within each term.

    Attributes
    ----------
    status : DataFrame
        A line for each response: `converged`, `nobs`, `family`, `nu` (the least, if there are
        several), and the text of any `warning` or `error`.
    """

    def __init__(self, fitter: _Fitter, source: Source, found: Mapping[Hashable, _Outcome]) -> None:
        self._fitter, self._source = fitter, source
        names = pd.Index(list(found), name="response", tupleize_cols=False)
        self.status = pd.DataFrame([one.status for one in found.values()], names)
        self._names = dict.fromkeys(found)
        of_coefficients = {name: one.coefficients for name, one in found.items()}
        self._coefficients = _stacked(of_coefficients, ["estimate", "se", "df"])
        self._anova = _stacked({name: one.anova for name, one in found.items()}, _ANOVA)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """`Results.tidy` by response and term, with `pvalue_adjusted`."""
        check_alpha(alpha)
        estimate, se, df = self._coefficients.to_numpy().T
        tests = wald.t_tests(estimate, se, df, alpha)
        return _adjusted(pd.DataFrame(tests, self._coefficients.index))

    def anova(self) -> pd.DataFrame:
        """`Results.anova` of type 3 by response and term, with `pvalue_adjusted`."""
        return _adjusted(self._anova)

    def __getitem__(self, name: Hashable) -> Results:
        if name not in self._names:
            raise ModelError(f"There is no response {name!r}. {suggestion(name, self._names)}")
        source = self._source.with_columns({str(name): self._source.series(name)})
        return self._fitter.fit(name, source)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        counts = f"{len(self):,} responses, {self.status['converged'].sum():,} converged"
        return f"<tlmm.ManyFits {self._fitter.formula!r}, {counts}>"


def _names(responses: Any, source: Source) -> list[Hashable]:
    is_several = isinstance(responses, Iterable) and not isinstance(responses, str)
    names = list(responses) if is_several else [responses]
    if not names or not all(isinstance(name, Hashable) for name in names):
        raise ModelError("responses takes the names of one or more columns.")
    known = set(source.names)
    for name in names:
        if name not in known:
            raise unknown_column(name, source.names)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ModelError(f"responses has {listing(repeated)} more than once. Name each once.")
    return names


def _fitter(formula: str, source: Source, options: dict[str, Any]) -> _Fitter:
    """A trial on the plan's placeholder raises any error that no response is to blame for."""
    for_fit = {name: options.pop(name) for name in FIT_OPTIONS if name in options}
    for_fit |= {"progress": False, "seed": plain_seed(for_fit.get("seed", 0))}
    plan = Model(with_response(formula, _DOT)[0], source, **options)
    design = plan._design
    for name in design.rows.columns.keys() - {_DOT} - set(source.names):
        raise unknown_column(name, source.names)
    if len(design.responses) > 1:
        raise ModelError("fit_many takes one response at a time. Put arithmetic inside I().")
    trial = copy(plan)
    trial._complete(design.with_values(design.y))
    if not isinstance(for_fit.get("start"), Results):
        with held_back():
            trial.fit(**for_fit)
    used = {name: source.series(name).array for name in design.rows.columns if name != _DOT}
    design.source = Source(pd.DataFrame(used, source.index))
    return _Fitter(formula, plan, anova.Hypotheses(trial._design, 3), for_fit)


def _warn_of(status: pd.DataFrame, shared: list[str]) -> None:
    failed = status["error"] != ""
    counts = {
        "could not be fitted": failed.sum(),
        "did not converge": (~failed & ~status["converged"]).sum(),
        "converged with a warning": (status["converged"] & (status["warning"] != "")).sum(),
    }
    if said := ", ".join(f"{count:,} {what}" for what, count in counts.items() if count):
        shared = [f"Of {len(status):,} responses, {said}. See status.", *shared]
    if shared:
        warn(" ".join(shared))


def fit_many(
    formula: str,
    data: Any,
    responses: Iterable[Hashable],
    n_jobs: int | None = None,
    progress: AutoOrBool = "auto",
    **options: Any,
) -> ManyFits:
    """Fit one model to each of many columns, such as genes or metabolites.

    Each fit is the one that `tlmm.fit` gives, with its own missing values and its own choices. A
    response that cannot be fitted stops no other, and one warning gives the counts.

    Parameters
    ----------
    formula : str
        With a dot for the response, as in ``". ~ x + (1 | id)"`` or ``"log(.) ~ x"``.
    responses : list of str
        The columns that take the place of the dot.
    n_jobs : int, optional
        As in joblib, whose ``parallel_config`` also applies.
    **options
        Any option of `tlmm.fit`.

    Examples
    --------
    >>> liver = tlmm.datasets.load("pbcseq")
    >>> fits = tlmm.fit_many(". ~ years + (years | id)", liver, ["albumin", "platelet"])
    >>> fits.tidy().xs("years", level="term")["estimate"].round(2).to_dict()
    {'albumin': -0.09, 'platelet': -9.26}
    """
    check_options("fit_many", options)
    source = Source(data)
    names = _names(responses, source)
    with held_back() as shared:
        fitter = _fitter(formula, source, options)
    tasks = [(name, source.series(name)) for name in names]
    outcomes = in_parallel(fitter, tasks, n_jobs, progress, "fit_many")
    fits = ManyFits(fitter, source, dict(zip(names, outcomes, strict=True)))
    _warn_of(fits.status, shared)
    return fits
