"""Results for each row or subject: effects, fitted values, predictions, imputations and simulations."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tlmm.design import newdata as new
from tlmm.design.grids import reference_grid
from tlmm.design.rows import Rows
from tlmm.errors import ModelError, check_alpha, check_choice, check_count, suggestion
from tlmm.inference import effects, impute, predict
from tlmm.inference.simulate import simulate
from tlmm.linalg.arrays import Array
from tlmm.results.scales import Scales

_LARGEST_JOINT = 3000


class RowResults(Scales):
    def _by_level(self, tables: Sequence[Array]) -> dict[str, pd.DataFrame]:
        return {
            term.name: pd.DataFrame(
                table.T, term.factor.labels if term.factor else None, term.columns
            ).iloc[term.order]
            for term, table in zip(self._design.terms, tables, strict=True)
        }

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each random term, the mean of its effects given the data: a row for each level."""
        return self._by_level(
            [
                units @ b
                for units, b in zip(self._problem.units.random, self._estimate.effects, strict=True)
            ]
        )

    @property
    def random_effects_se(self) -> dict[str, pd.DataFrame]:
        """The root of each effect's scale given the data, with the parameters taken as known."""
        return self._by_level(effects.roots(self._estimate))

    def cov_effects(self) -> pd.DataFrame:
        """The joint covariance of the fixed effects' estimates and the errors in the predicted random effects.

        It is Henderson's for the normal model, and comes from Louis's method for `IndependentT`. For
        `StudentT` each subject's part is its scale given the data.
        """
        design, names = self._design, list(self._design.fixed_names)
        if (
            count := sum(term.width * term.n_levels for term in self._problem.terms)
        ) > _LARGEST_JOINT:
            raise ModelError(
                f"There are {count:,} random effects, and cov_effects() is limited to {_LARGEST_JOINT:,}. Use "
                "random_effects_se, or predict(interval='confidence')."
            )
        for label, term in zip(design.terms, self._problem.terms, strict=True):
            levels = label.factor.labels if label.factor else range(term.n_levels)
            names += [
                f"{label.name}[{level}]:{column}" for column in label.columns for level in levels
            ]
        return pd.DataFrame(effects.joint_covariance(self._estimate), names, names)

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The fixed and the random effects' sum, for each row that was used. Several responses give a DataFrame."""
        design = self._design
        observed = self._by_response(design.y.T, design.rows.index)
        fitted = observed - self.resid.to_numpy()
        if len(design.response) < design.y.size:
            needs = new.Needs(subjects=True)
            fitted = fitted.where(
                observed.notna(), self._predicted(design.rows, needs, quiet=True).to_numpy()
            )
        return fitted

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The conditional residuals."""
        return self.residuals()

    def residuals(self, kind: str = "conditional") -> pd.Series | pd.DataFrame:
        """Residuals for each row that was used.

        Parameters
        ----------
        kind : {"conditional", "marginal", "normalised"}
            The response less `fittedvalues`; the response less the population prediction; or the conditional
            residuals times the inverse Cholesky factor of the errors' scale, as nlme's "normalized".
        """
        check_choice(
            "kind",
            "normalised" if kind == "normalized" else kind,
            ("conditional", "marginal", "normalised"),
        )
        design, problem, estimate = self._design, self._problem, self._estimate
        if kind == "conditional":
            return self._by_row(estimate.residuals / problem.multiplier)
        if kind == "marginal":
            return self._by_row(
                design.y[design.response, design.value_rows] - self._population_mean()
            )
        return self._by_row(problem.whitening(estimate.point.errors).apply(estimate.residuals))

    def _predicted(
        self, rows: Rows, needs: new.Needs, quiet: bool = False
    ) -> pd.Series | pd.DataFrame:
        targets = new.encode(self._design, rows, needs)
        mean = (
            targets.base
            + targets.unit * predict.predict(self._estimate, targets, spread=False).mean
        )
        return self._by_response(
            (mean * new.estimable(targets, quiet)).reshape(len(rows), -1), rows.index
        )

    def predict(
        self,
        newdata: Any = None,
        level: str = "subject",
        interval: str | None = None,
        alpha: float = 0.05,
        new_subjects: bool = False,
    ) -> pd.Series | pd.DataFrame:
        """Predict the response.

        Parameters
        ----------
        newdata : DataFrame, optional
            By default the fitted rows. A row with a missing value gets NaN.
        level : {"subject", "population"}
            "subject" adds the subject's random effects and, at times that were not observed, what serial
            correlation carries over from its residuals.
        interval : {None, "confidence", "prediction"}
            For the mean, or for a new observation. The result then has the columns `estimate`, `se`,
            `lower` and `upper`, under each response if there are several.
        new_subjects : bool
            Give a subject that the fit has not seen the population's prediction and its wider interval.

        Examples
        --------
        >>> fit = tlmm.fit("distance ~ age + (age | Subject)", tlmm.datasets.load("orthodont"))
        >>> fit.predict({"age": [16], "Subject": ["M01"]}, interval="prediction").round(1)
           estimate   se  lower  upper
        0      31.8  1.6   28.2   35.4
        """
        check_choice("level", level, ("subject", "population"))
        check_choice("interval", interval, (None, "confidence", "prediction"))
        check_alpha(alpha)
        design, subjects = self._design, level == "subject"
        if newdata is None and interval is None and subjects:
            return self.fittedvalues
        forecast = (
            subjects
            and newdata is not None
            and design.clock is not None
            and design.clock.kind != "rows"
        )
        needs = new.Needs(subjects, interval == "prediction", forecast, new_subjects)
        everything, complete = (
            (design.rows, np.ones(len(design.rows), bool))
            if newdata is None
            else new.read_rows(design, newdata, needs)
        )
        rows = everything.where(complete)
        found = (
            self._predicted(rows, needs)
            if interval is None
            else self._intervals(rows, needs, alpha)
        )
        return (
            found.set_axis(np.flatnonzero(complete))
            .reindex(range(len(complete)))
            .set_axis(everything.index)
        )

    def _intervals(self, rows: Rows, needs: new.Needs, alpha: float) -> pd.DataFrame:
        targets, names = new.encode(self._design, rows, needs), self._design.responses
        unit = targets.unit * new.estimable(targets)
        mean, se, reach = unit * np.array(
            predict.interval(self._estimate, targets, needs.errors, alpha, self._df)
        )
        mean, columns = mean + targets.base, ["estimate", "se", "lower", "upper"]
        table = np.column_stack([mean, se, mean - reach, mean + reach]).reshape(len(rows), -1)
        return pd.DataFrame(
            table,
            rows.index,
            columns if len(names) == 1 else pd.MultiIndex.from_product([names, columns]),
        )

    def smooth(
        self,
        variable: str,
        at: Mapping[Hashable, Any] | Sequence[float] | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The population curve of a smooth, with pointwise bands.

        The intercept is included. Other covariates are held at their means and other factors at their first
        levels, and there is a curve for each level of the smooth's ``by``.

        Parameters
        ----------
        variable : str
            The column inside ``s()``.
        at : list or dict, optional
            Its values, by default 101 across its range; or a dict of values for it and for other columns.
        """
        design, named = self._design, self._design.blueprint.scope.columns
        smooths = {
            named[name]: (name, smooth)
            for smooth in design.blueprint.smooths
            for name in smooth.x.variables
        }
        if variable not in smooths:
            hint = (
                suggestion(variable, smooths) if smooths else f"Add s({variable}) to the formula."
            )
            raise ModelError(f"The model has no smooth of {variable!r}. {hint}")
        name, smooth = smooths[variable]
        given: dict[Hashable, Any] = (
            dict(at) if isinstance(at, Mapping) else {} if at is None else {variable: at}
        )
        given.setdefault(
            variable, np.linspace(design.frame[name].min(), design.frame[name].max(), 101)
        )
        varying = [named[own] for own in smooth.variables[::-1]] + list(given)
        grid = reference_grid(design, design.blueprint.population_variables, given, varying)
        return pd.concat([grid, self.predict(grid, "population", "confidence", alpha)], axis=1)

    def impute(
        self, kind: str = "mean", seed: int | np.random.Generator | None = None
    ) -> pd.Series | pd.DataFrame:
        """The responses with their gaps filled, given the subject's observed values and the estimates.

        Rows that lack a covariate or a label are left out.

        Parameters
        ----------
        kind : {"mean", "scale", "draw"}
            Conditional means; the conditional t's scales, in squared units and 0 where observed; or one joint
            draw of all the gaps.
        seed : int, optional
            For the draw.
        """
        check_choice("kind", kind, ("mean", "scale", "draw"))
        if seed is not None and kind != "draw":
            raise ModelError("seed applies to draws. Use impute('draw', seed=...).")
        targets, rows, y = new.gaps(self._design)
        missing, filled = np.isnan(y), y * (kind != "scale")
        if missing.any() and kind == "mean":
            filled[missing] = (
                targets.base
                + targets.unit * predict.predict(self._estimate, targets, False, False).mean
            )
        elif missing.any():
            estimate = self._exact(f"impute({kind!r})", "impute('mean')")
            if kind == "draw":
                filled[missing] = targets.base + targets.unit * impute.draw(
                    estimate, targets, np.random.default_rng(seed)
                )
            else:
                found = predict.predict(estimate, targets, spread=True, replicates=False)
                filled[missing] = (
                    targets.unit**2
                    * (found.effects + found.errors)
                    * predict.conditional_t(estimate, targets)[1]
                )
        filled[missing] *= new.estimable(targets)
        order = np.arange(len(rows)) if rows.places is None else np.argsort(rows.places)
        return self._by_response(filled[order], rows.index[order])

    def simulate(
        self, n: int | None = None, seed: int | np.random.Generator | None = None
    ) -> pd.Series | pd.DataFrame:
        """Draw new responses for the fitted rows, with new random effects, weights and errors.

        Smooths keep their fitted curves. The result is laid out as `resid` is. With `n`, there are that many
        side by side, under the columns 0, 1, ...
        """
        if n is not None:
            check_count("n", n)
        design, problem, estimate, rng = (
            self._design,
            self._problem,
            self._estimate,
            np.random.default_rng(seed),
        )
        pairs = zip(design.terms, estimate.point.scales, strict=True)
        scales = tuple(
            scale if term.factor else scale._replace(roots=0 * scale.roots) for term, scale in pairs
        )
        point = estimate.point.but(beta=0 * estimate.point.beta, scales=scales)
        whitening, mean = problem.whitening(point.errors), self._population_mean()
        draws = [
            self._by_row(mean + simulate(problem, point, whitening, rng) / problem.multiplier)
            for _ in range(n or 1)
        ]
        return draws[0] if n is None else pd.concat(draws, axis=1, keys=range(n))
