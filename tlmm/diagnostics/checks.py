"""`Results.check`: a verdict on each assumption, and how it is shown."""

from collections.abc import Hashable, Mapping
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from tlmm.design.design import Design
from tlmm.design.series import default_factor
from tlmm.diagnostics import assumptions
from tlmm.diagnostics.assumptions import HEAVY_ROWS, HEAVY_SUBJECTS, SCALE, SERIAL, Test
from tlmm.diagnostics.cautions import WEIGHT_ROWS, has_wild_rows
from tlmm.diagnostics.residual_tests import Projection, scores
from tlmm.diagnostics.spread import (
    SpreadTerm,
    SpreadTest,
    is_clear,
    spread_tests,
    with_spread,
    with_term,
)
from tlmm.errors import Concern, ConvergenceWarning, warn
from tlmm.fitting.estimate import Estimate
from tlmm.inference.fit import Fit
from tlmm.likelihood.guard.bounds import guarded
from tlmm.linalg.threads import on_one_thread
from tlmm.report.content import Section, Table
from tlmm.report.document import Report
from tlmm.report.numbers import pvalue as printed

_LEVEL = 0.05  # for all the tests together


class Line(NamedTuple):
    passed: bool
    pvalue: float = np.nan
    finding: str = ""
    advice: str = ""


class Checks(pd.DataFrame):
    """A DataFrame that prints its advice in full. What is made from it is a plain one."""

    def _report(self) -> Report:
        lines = dict(zip(self.index, map(Line._make, self.to_numpy()), strict=True))
        rows = [
            [name, "passed" if line.passed else "FAILED", printed(line.pvalue)]
            for name, line in lines.items()
        ]
        table = Table(["Check for", "Result", "Adjusted p"], [Section("", rows)], n_labels=2)
        failed = [line for line in lines.values() if not line.passed]
        notes = [text for line in failed for text in (line.finding, f"  Try: {line.advice}")]
        if len(failed) > 1:
            notes.append("One fault can show as several. Mend the first, and check again.")
        return Report(tables=[table], notes=notes + self.attrs.get("notes", []))

    def _is_whole(self) -> bool:
        return tuple(self.columns) == Line._fields

    def __repr__(self) -> str:
        return self._report().as_text() if self._is_whole() else super().__repr__()

    def _repr_html_(self) -> str:
        return self._report().as_html() if self._is_whole() else self.to_html()


def _verdict(tests: Mapping[Test, tuple[float, float]], n_lines: int) -> Line:
    """From the z and the one-sided p of each of a line's tests, with Bonferroni's adjustment."""
    lines = []
    for test, (z, one_sided) in tests.items():
        pvalue = 2 * one_sided if test.if_small else one_sided if z > 0 else 1 - one_sided
        pvalue = min(pvalue * len(tests) * n_lines, 1)
        finding = test.if_large if z > 0 else test.if_small or ""
        lines.append(Line(False, pvalue, finding, test.advice))
    worst = min(lines)
    return worst if worst.pvalue < _LEVEL else Line(True, worst.pvalue)


def _cautioned(fit: Fit, code: Concern, advice: str) -> Line:
    findings = [caution.text for caution in fit.cautions if caution.code is code]
    return Line(False, np.nan, " ".join(findings), advice) if findings else Line(True)


def _unequal_spread(fit: Fit, test: SpreadTest, term: SpreadTerm, n_lines: int) -> Line:
    """The plain call's own test. Its advice is tried first, as weights can mislead a wrong mean."""
    pvalue = min(test.pvalue * n_lines, 1)
    if pvalue >= _LEVEL or not is_clear(test):
        return Line(True, pvalue)
    finding = f"The errors' spread differs with {term.text}, by a factor of about {test.ratio:.1f}."

    def refit(design: Design) -> Estimate:
        return fit.estimate.refit(guarded(design.problem, fit.reml), fresh=True)

    if with_spread(fit.design, fit.estimate, term, refit):
        terms = with_term(fit.design.options.variance, term.text)
        return Line(False, pvalue, finding, f"update(variance={terms!r})")
    finding += " A term for it would move the estimates or fail, so the mean may be wrong too."
    return Line(False, pvalue, finding, assumptions.TRANSFORM)


def _tested(fit: Fit, time: Hashable | None) -> dict[str, Line]:
    projection = Projection(fit.estimate)
    every = assumptions.ASSUMPTIONS | {SERIAL: partial(assumptions.serial_correlation, time=time)}
    tests = {name: list(of(fit, projection)) for name, of in every.items()}
    tests = {name: some for name, some in tests.items() if some}
    of_spread = [] if fit.prior else spread_tests(fit.design, fit.estimate)
    n_lines = len(tests) + bool(of_spread)
    statistics = {test: test.statistic for some in tests.values() for test in some}
    found = scores(fit.estimate, projection, statistics) if tests else {}
    lines = {
        name: _verdict({test: found[test] for test in some}, n_lines)
        for name, some in tests.items()
    }
    first = {name: lines[name] for name in lines if name == SCALE}  # it can look like any other
    if of_spread:
        first["unequal spread"] = _unequal_spread(fit, *of_spread[0], n_lines)
    if not fit.problem.tails.is_normal:
        first["differences in means"] = _cautioned(fit, Concern.NOT_A_MEAN, assumptions.TRANSFORM)
    lines = first | lines
    if HEAVY_ROWS in lines and lines[HEAVY_ROWS].passed and has_wild_rows(fit):
        lines[HEAVY_ROWS] = Line(False, np.nan, tests[HEAVY_ROWS][0].if_large, WEIGHT_ROWS)
    if fit.problem.tails.is_normal and not lines.get(HEAVY_ROWS, Line(True)).passed:
        lines.pop(HEAVY_SUBJECTS, None)  # a wild row puts its subject far out too
    return lines


def _singular(fit: Fit) -> Line:
    if not fit.singular:
        return Line(True)
    names = [term.name for term in compress(fit.design.terms, fit.singular_terms) if term.factor]
    if names:
        finding = f"For {', '.join(names)}, a scale is zero or a correlation is 1 or -1."
        return Line(False, np.nan, finding, "anova_random()")
    if fit.problem.errors_are_singular(fit.point.errors):
        is_serial = fit.problem.errors.correlation is not None
        simpler = "correlation=None" if is_serial else "response_structure='diagonal'"
        return Line(False, np.nan, "Some errors are perfectly correlated.", f"update({simpler})")
    return Line(True)  # a smooth that is a straight line needs no mending


@on_one_thread
def check(fit: Fit, time: Hashable | None) -> Checks:
    fit.need_fit("check()")
    if not fit.converged:
        warn("The fit did not converge, so its checks may mislead.", ConvergenceWarning)
    of_far_rows = _cautioned(fit, Concern.FAR_ROWS, "update(data=corrected)")
    lines = {"outlying covariates": of_far_rows, **_tested(fit, time)}
    lines["singular fit"] = _singular(fit)
    frame = Checks(list(lines.values()), pd.Index(list(lines), name="check"))
    has_series = default_factor(fit.design) is not None and fit.problem.censored is None
    if SERIAL not in lines and has_series and fit.design.options.correlation is None:
        frame.attrs["notes"] = ["If the rows follow each other in time, name it: check(time=...)."]
    return frame
