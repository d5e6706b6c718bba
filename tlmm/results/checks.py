"""Diagnostics: who stands out, and how much they matter."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from tlmm.algorithms.papers.staudenmayer.latent import weights_of
from tlmm.diagnostics import contamination, influence, outliers
from tlmm.errors import ConvergenceWarning, ModelError, check_alpha, check_choice, suggestion, warn
from tlmm.inference.estimate import ExactEstimate, MonteCarloEstimate
from tlmm.inference.resampling import need_subjects
from tlmm.likelihood.values import parameters
from tlmm.results.responses import Responses


class Checks(Responses):
    def diagnostics(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each subject. For `IndependentT`, and for crossed or smooth terms, one for each observation.

        The columns are:

        - `n`, and the squared Mahalanobis `distance` with its parts `distance_random` and `distance_error`;
        - `tau`, the subject's weight, between `tau_lower` and `tau_upper`;
        - `pvalue`, from the distance's F law (chi-square for the normal), and Holm's `pvalue_adjusted`;
        - `outlier`: whether `pvalue_adjusted` is below `alpha`, so that even the fitted tails do not explain it;
        - `pvalue_random` and `pvalue_error` for the parts, from an F matched in two moments;
        - `stands_out`: which of those two is below `alpha`, unadjusted: "effects", "errors", "both" or "".
        """
        check_alpha(alpha)
        design, estimate = self._design, self._estimate
        if isinstance(estimate, ExactEstimate) and self._problem.nested:
            return pd.DataFrame(outliers.by_subject(estimate, alpha), design.subject_labels)
        index = design.rows.index[design.value_rows]
        table = pd.DataFrame(outliers.by_row(estimate, alpha), index)
        if len(design.responses) > 1:
            table = table.set_index(
                pd.Index(design.responses, name="response")[design.response], append=True
            )
        return table.iloc[np.argsort(design.value_rows, kind="stable")]

    @property
    def random_weights(self) -> dict[str, pd.DataFrame]:
        """For `IndependentT`, the expected weight of each standardised random effect: 1 if they are normal."""
        if not isinstance(estimate := self._estimate, MonteCarloEstimate):
            raise ModelError(
                "Only IndependentT weights each random effect. For a subject's weight see diagnostics()."
            )
        return self._by_level(
            [weights_of(u, estimate.point.shape[1]).mean(axis=0) for u in estimate.posterior.draws]
        )

    def influence(
        self, method: str = "auto", n_jobs: int | None = None, progress: bool | str = "auto"
    ) -> pd.DataFrame:
        """For each subject, `cooks_distance` and the change in each estimate when it is left out.

        Parameters
        ----------
        method : {"auto", "exact", "one-step"}
            Refit without each subject, or take one scoring step from the full fit. "auto" refits for up to
            100 subjects. The one-step changes in the scales and in nu are rough.
        n_jobs : int, optional
            For the refits, as in joblib.
        """
        check_choice("method", method, ("auto", "exact", "one-step"))
        self._need_fit("influence()")
        problem, estimate = self._problem, self._estimate
        need_subjects(problem, "influence()", "diagnostics() or contamination()")
        if method == "exact" or (
            method == "auto" and (problem.n_subjects <= 100 or problem.tails.by_row)
        ):
            changes = influence.exact(estimate, n_jobs, progress)
        else:
            changes = influence.one_step(self._exact("The one-step method", "method='exact'"))
        if failed := np.isnan(changes).any(axis=1).sum():
            warn(
                f"Without {failed} of the subjects the model cannot be fitted. Their rows hold NaN.",
                ConvergenceWarning,
            )
        full, shapes = parameters(problem, estimate.point), slice(-len(problem.tails.free), None)
        moved = np.clip(full[shapes] + changes[:, shapes], problem.tails.bounds.lower, None)
        before, after = problem.tails.reported(full[shapes]), problem.tails.reported(moved)
        changes[:, shapes] = np.subtract(after, before, np.zeros_like(after), where=after != before)
        table = pd.DataFrame(changes, self._design.subject_labels, self._names).loc[:, self._free]
        table.insert(
            0, "cooks_distance", influence.cooks_distance(estimate, changes), allow_duplicates=True
        )
        return table

    def contamination(
        self, row: Hashable, shifts: Sequence[float] | None = None, response: str | None = None
    ) -> pd.DataFrame:
        """Shift one observation over a range, and refit with the t and with the normal.

        The index is (`family`, `shift`). The columns are the fixed effects, their standard errors as
        ``se(name)``, and the correlation parameters.

        Parameters
        ----------
        row : label
            The observation's label in the data's index.
        shifts : list, optional
            By default 21, out to ten times the spread of the response about its least-squares fit.
        response : str, optional
            With several responses, the one to shift. By default all are.
        """
        design, problem = self._design, self._problem
        if self.model.prior is not None:
            raise ModelError(
                "The t takes no prior, so there is nothing to set beside this fit. Leave out prior=."
            )
        if response is not None and response not in design.responses:
            raise ModelError(
                f"There is no response {response!r}. {suggestion(response, design.responses)}"
            )
        if len(places := np.flatnonzero(design.rows.index.isin([row]))) != 1:
            raise ModelError(
                f"{len(places)} fitted rows have the label {row!r}. Give the label of exactly one, after "
                "data.reset_index() if labels repeat."
            )
        wanted = response is None or design.response == design.responses.index(response)
        if not len(values := np.flatnonzero((design.value_rows == places[0]) & wanted)):
            raise ModelError(f"{response!r} is missing in row {row!r}. Choose another row.")
        reach = 10 * problem.units.responses[design.response[values]].min()
        grid = (
            np.linspace(-reach, reach, 21)
            if shifts is None
            else np.atleast_1d(np.asarray(shifts, float))
        )
        names, rows = design.fixed_names, {}
        for family, tails in contamination.both_families(problem).items():
            fits = contamination.curve(problem.but(tails=tails), self.reml, values, grid)
            for shift, found in zip(grid, fits, strict=True):
                se = np.sqrt(np.diag(problem.units.cov_beta(found.cov_fixed)))
                line = [
                    *problem.units.beta(found.point.beta),
                    *se,
                    *problem.errors.serial_values(found.point.errors).values(),
                ]
                rows[family, shift] = np.where(found.run.converged, line, np.nan)
        columns = [*names, *(f"se({name})" for name in names), *self.correlation_params.index]
        table = pd.DataFrame(
            list(rows.values()), pd.MultiIndex.from_tuples(rows, names=["family", "shift"]), columns
        )
        if failed := table.isna().any(axis=1).sum():
            warn(
                f"{failed} of the refits did not converge. Their rows hold NaN.", ConvergenceWarning
            )
        return table
