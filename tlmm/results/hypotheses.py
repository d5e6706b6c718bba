"""Tests of the fixed effects, and marginal means."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tlmm.design import newdata as new
from tlmm.design.grids import reference_grid
from tlmm.errors import ModelError, check_alpha, check_choice, suggestion
from tlmm.formula.matrices import Matrix, read_hypotheses
from tlmm.inference import anova, predict, wald
from tlmm.likelihood.units import independent_columns, triangle
from tlmm.linalg.arrays import Array
from tlmm.results.rows import RowResults


@dataclass(frozen=True)
class WaldTest:
    """An F test. With an infinite `df_den`, ``statistic * df_num`` is the usual chi-square."""

    statistic: float
    df_num: int
    df_den: float
    pvalue: float


class Hypotheses(RowResults):
    def _hypotheses(self, hypotheses: Any, value: Any) -> tuple[Array, Array, list[Any]]:
        names = self._design.fixed_names
        texts = [hypotheses] if isinstance(hypotheses, str) else hypotheses
        if (
            isinstance(texts, list | tuple)
            and texts
            and all(isinstance(text, str) for text in texts)
        ):
            if value is not None:
                raise ModelError(
                    "Write the value into the text, as in 'age = 0.5', and leave out value=."
                )
            lines, values, labels = read_hypotheses(texts, names)
        else:
            if (
                isinstance(hypotheses, tuple)
                and len(hypotheses) == 2
                and np.ndim(hypotheses[0])
                and value is None
            ):
                hypotheses, value = hypotheses
            if isinstance(hypotheses, pd.Series | Mapping):
                hypotheses = pd.DataFrame([dict(hypotheses)])
            if isinstance(hypotheses, pd.DataFrame):
                if unknown := [name for name in hypotheses if name not in names]:
                    raise ModelError(
                        f"There is no coefficient {unknown[0]!r}. {suggestion(unknown[0], names)}"
                    )
                hypotheses = hypotheses.reindex(columns=names, fill_value=0)
            try:
                lines = np.atleast_2d(np.asarray(hypotheses, float))
                values = np.broadcast_to(
                    np.asarray(0 if value is None else value, float), len(lines)
                )
            except (TypeError, ValueError):
                lines = values = np.empty(0)
            if lines.shape[1:] != (len(names),) or not np.isfinite(lines).all():
                raise ModelError(
                    f"A hypothesis is text, or a matrix of {len(names)} columns with a value for each row."
                )
            labels = list(
                hypotheses.index
                if isinstance(hypotheses, pd.DataFrame)
                else pd.RangeIndex(len(lines))
            )
        if not lines.any(axis=1).all():
            raise ModelError(
                f"The hypothesis {labels[lines.any(axis=1).argmin()]!r} holds no coefficient. Name one."
            )
        return lines, values, labels

    def t_test(self, hypotheses: Any, value: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Test combinations of the fixed effects one by one. The columns are those of `tidy`.

        Parameters
        ----------
        hypotheses : str, list of str, or matrix
            Equations such as ``"age + age:Sex[T.Female] = 0"``, or a matrix L for L beta = `value`.
        """
        check_alpha(alpha)
        lines, values, labels = self._hypotheses(hypotheses, value)
        contrasts = lines @ self._problem.units.fixed
        se = np.sqrt((contrasts @ self._estimate.cov_fixed * contrasts).sum(axis=1))
        return pd.DataFrame(
            wald.t_tests(lines @ self.params.to_numpy(), se, self._df(contrasts), alpha, values),
            labels,
        )

    def _joint_test(self, contrasts: Array, gap: Array) -> WaldTest:
        if not len(gap):
            return WaldTest(np.nan, 0, np.nan, np.nan)
        df = np.inf if self._df_method == "normal" else self._satterthwaite.joint_df(contrasts)
        statistic, pvalue = wald.f_test(gap, contrasts @ self._estimate.cov_fixed @ contrasts.T, df)
        return WaldTest(statistic, len(gap), df, pvalue)

    def wald_test(self, hypotheses: Any, value: Any = None) -> WaldTest:
        """Test several hypotheses at once, given as for `t_test`."""
        lines, values, _ = self._hypotheses(hypotheses, value)
        contrasts, gap = lines @ self._problem.units.fixed, lines @ self.params.to_numpy() - values
        kept = independent_columns(triangle(contrasts))
        if (independent_columns(triangle(np.column_stack([lines, values]))) & ~kept).any():
            raise ModelError("The hypotheses contradict each other. Remove one.")
        return self._joint_test(contrasts[kept], gap[kept])

    def anova(self, type: int = 3) -> pd.DataFrame:
        """An F test of each fixed term: ``F, df_num, df_den, pvalue``, whatever the coding of the factors.

        Type 3 tests a term with factors averaged over and covariates at zero. Type 2 tests it after the terms
        that do not contain it. As in lmerTest, one term contains another only if it adds factors to it. For
        a smooth, only the straight-line part is tested.
        """
        check_choice("type", type, (2, 3))
        design, problem, terms, owners = self._design, self._problem, [], []
        root = problem.multiplier * problem.units.responses[design.response]
        for k, matrix in design.blueprint.fixed.pieces:
            assert isinstance(matrix, Matrix)
            for term in matrix.terms(design.frame):
                columns = term.balanced[:, design.value_rows] * root * (design.response == k)
                terms.append(term._replace(balanced=columns @ problem.X.T / problem.n_values))
                owners.append(k)
        contains = np.array(
            [[a.factors > b.factors and a.numeric == b.numeric for b in terms] for a in terms]
        )
        columns = [term.balanced for term in terms]
        tests, beta = (
            {},
            self._estimate.point.beta - problem.units.standardise_beta(0 * problem.units.origin),
        )
        for constant in (term.balanced[0] for term in terms if not term.factors):
            beta[np.abs(constant).argmax()] = (
                0  # no test involves the intercept, whose size would cost digits
            )
        lines = (
            (
                anova.type_three(columns)
                if type == 3
                else anova.type_two(columns, contains & np.equal.outer(owners, owners))
            )
            if terms
            else []
        )
        for term, k, contrasts in zip(terms, owners, lines, strict=True):
            if term.factors:
                name = (
                    f"{design.responses[k]}:{term.name}" if len(design.responses) > 1 else term.name
                )
                tests[name] = list(vars(self._joint_test(contrasts, contrasts @ beta)).values())
        return pd.DataFrame.from_dict(tests, "index", columns=["F", "df_num", "df_den", "pvalue"])

    def _means(
        self, factor: Any, by: Any, at: Mapping[Hashable, Any] | None
    ) -> tuple[predict.Targets, pd.DataFrame, int]:
        """The means as targets, their labels, and how many there are to compare within each level of `by`."""
        design, outer, inner = self._design, _names(by), _names(factor)
        grid = reference_grid(design, design.blueprint.population_variables, at)
        for name in outer + inner:
            if name not in grid:
                raise ModelError(
                    f"{name!r} is not a column in the fixed part of the model. {suggestion(name, grid.columns)}"
                )
        if not inner or len(set(outer + inner)) < len(outer + inner):
            raise ModelError("Name at least one factor, and name each only once.")
        r, groups = (
            len(design.responses),
            grid.groupby(outer + inner, sort=False).ngroup().to_numpy(),
        )
        labels = grid[outer + inner].drop_duplicates()
        order = np.lexsort([pd.factorize(labels[name])[0] for name in (outer + inner)[::-1]])
        labels, groups = labels.iloc[order], np.argsort(order)[groups]
        rows, _ = new.read_rows(design, grid, new.Needs())
        targets = new.encode(design, rows, new.Needs()).averaged(
            (groups[:, None] + len(labels) * np.arange(r)).ravel()
        )
        if r > 1:
            labels = pd.concat([labels] * r, keys=design.responses, names=["response"]).reset_index(
                level=0
            )
        return targets, labels, len(grid[inner].drop_duplicates())

    def _tests_of(self, targets: predict.Targets, alpha: float) -> dict[str, Array]:
        check_alpha(alpha)
        found, unit = (
            predict.predict(self._estimate, targets, spread=True),
            targets.unit * new.estimable(targets),
        )
        variance = (found.contrast * (self._estimate.cov_fixed @ found.contrast)).sum(
            axis=0
        ) + found.effects
        df = self._df(found.contrast.T)
        return wald.t_tests(targets.base + unit * found.mean, unit * np.sqrt(variance), df, alpha)

    def marginal_means(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        at: Mapping[Hashable, Any] | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Population means at each level of a factor, as from emmeans. The columns are those of `tidy`.

        Other factors are averaged over with equal weights, and covariates are held at their means. One with
        only two values counts as a factor.

        Parameters
        ----------
        by : str or list, optional
            Give the means within each level of these.
        at : dict, optional
            Values, or lists of values, in place of a covariate's mean or a factor's levels.
        """
        targets, labels, _ = self._means(factor, by, at)
        return pd.DataFrame(self._tests_of(targets, alpha), _index(labels))

    def pairwise(
        self,
        factor: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        at: Mapping[Hashable, Any] | None = None,
        adjust: str | None = "tukey",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The differences between each pair of `marginal_means`.

        `adjust` is "tukey", "holm", "bonferroni" or "none". It applies to the p-values and the intervals,
        within each level of `by`.
        """
        targets, labels, count = self._means(factor, by, at)
        if count < 2:
            raise ModelError(
                f"{factor!r} has one value here. For a covariate, give some with at={{{factor!r}: [...]}}."
            )
        names, tables = (
            labels[_names(factor)].astype(str).agg(", ".join, axis=1).to_numpy(object),
            [],
        )
        outer, keys = labels.drop(columns=_names(factor)), []
        for start in range(0, len(labels), count):
            first, second = start + np.array(np.triu_indices(count, 1))
            tests = self._tests_of(targets.differences(first, second), alpha)
            tables.append(pd.DataFrame(wald.adjust_pairs(tests, adjust, count, alpha)))
            keys.append(outer.iloc[first].assign(contrast=names[first] + " - " + names[second]))
        return pd.concat(tables).set_axis(_index(pd.concat(keys)))


def _names(names: Any) -> list[Any]:
    return [] if names is None else list(names) if isinstance(names, list | tuple) else [names]


def _index(labels: pd.DataFrame) -> pd.Index:
    return pd.MultiIndex.from_frame(labels) if labels.shape[1] > 1 else pd.Index(labels.iloc[:, 0])
