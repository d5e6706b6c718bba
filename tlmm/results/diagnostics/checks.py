"""`Results.check`: a verdict on each assumption, and how it is shown."""

from collections.abc import Hashable, Mapping
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from tlmm.diagnostics.residual_tests import Projection, scores
from tlmm.errors import ConvergenceWarning, warn
from tlmm.report.content import Section, Table
from tlmm.report.document import Report
from tlmm.report.numbers import pvalue as printed
from tlmm.results.diagnostics import advice, assumptions
from tlmm.results.diagnostics.assumptions import HEAVY_ROWS, HEAVY_SUBJECTS, SERIAL, Test
from tlmm.results.diagnostics.series import default_factor
from tlmm.results.fit import Fit
from tlmm.results.parameters import criteria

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


def _tested(fit: Fit, time: Hashable | None) -> dict[str, Line]:
    projection = Projection(fit.estimate)
    every = assumptions.ASSUMPTIONS | {SERIAL: partial(assumptions.serial_correlation, time=time)}
    tests = {name: list(of(fit, projection)) for name, of in every.items()}
    tests = {name: some for name, some in tests.items() if some}
    if not tests:
        return {}
    statistics = {test: test.statistic for some in tests.values() for test in some}
    found = scores(fit.estimate, projection, statistics)
    lines = {
        name: _verdict({test: found[test] for test in some}, len(tests))
        for name, some in tests.items()
    }
    if HEAVY_ROWS in lines and lines[HEAVY_ROWS].passed and advice.has_wild_rows(fit):
        lines[HEAVY_ROWS] = Line(False, np.nan, tests[HEAVY_ROWS][0].if_large, advice.WEIGHT_ROWS)
    if fit.problem.tails.is_normal and not lines.get(HEAVY_ROWS, Line(True)).passed:
        lines.pop(HEAVY_SUBJECTS, None)  # a wild row puts its subject far out too
    return lines


def _far_rows(fit: Fit) -> Line:
    if not fit.far_rows:
        return Line(True)
    return Line(False, np.nan, " ".join(fit.far_rows), "update(data=corrected)")


def _singular(fit: Fit) -> Line:
    if not criteria.singular(fit):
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


def check(fit: Fit, time: Hashable | None) -> Checks:
    fit.need_fit("check()")
    if not fit.converged:
        warn("The fit did not converge, so its checks may mislead.", ConvergenceWarning)
    lines = {"outlying covariates": _far_rows(fit), **_tested(fit, time)}
    lines["singular fit"] = _singular(fit)
    frame = Checks(list(lines.values()), pd.Index(list(lines), name="check"))
    has_series = default_factor(fit.design) is not None and fit.problem.censored is None
    if SERIAL not in lines and has_series and fit.design.options.correlation is None:
        frame.attrs["notes"] = ["If the rows follow each other in time, name it: check(time=...)."]
    return frame
