"""How the responses relate to each other and to their own past."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tlmm.covariance import AR
from tlmm.design import newdata as new
from tlmm.design.grids import time_grid
from tlmm.errors import ModelError, check_alpha, suggestion
from tlmm.inference import regression, wald
from tlmm.inference.autocorrelation import score_statistic
from tlmm.likelihood.objective import Objective
from tlmm.likelihood.values import to_point
from tlmm.results.intervals import Intervals


@dataclass(frozen=True)
class ScoreTest:
    """A score test, with a chi-square law on `df` degrees of freedom."""

    statistic: float
    df: int
    pvalue: float


class Responses(Intervals):
    def autocorrelation_test(self, time: Hashable, step: float | None = None) -> ScoreTest:
        """Wang and Fan's score test of independent errors against ``AR(1, time=time, step=step)``.

        It needs no second fit.
        """
        estimate = self._exact(
            "The score test", "tlmm.lrt() against a fit with correlation=tlmm.AR(1, ...)"
        )
        self._need_fit("The score test")
        if self.model.correlation is not None or self.model.prior is not None:
            raise ModelError(
                "The score test starts from a fit with no correlation and no prior. Use tlmm.lrt()."
            )
        problem = self._design.with_correlation(AR(1, time=time, step=step)).problem  # type: ignore[arg-type]
        null = to_point(problem, replace(self._values, serial=np.zeros(1)))
        statistic = score_statistic(Objective(problem, estimate.objective.reml), null)
        if np.isnan(statistic):
            raise ModelError(
                f"The data hold no information on the correlation at one lag of {time!r}. Give the spacing of the "
                "visits with step=, or use fewer random effects."
            )
        return ScoreTest(statistic, 1, float(special.chdtrc(1, statistic)))

    def conditional(
        self, response: str, se: bool = False, alpha: float = 0.05
    ) -> pd.Series | pd.DataFrame:
        """The regression of one response on the covariates and the other responses of the same row.

        It gives a Series of coefficients. With `se`, it gives the columns of `tidy`, by the delta method
        and with z tests.
        """
        design, stack, names = self._design, self._design.blueprint.fixed, self._design.responses
        check_alpha(alpha)
        if (
            len(names) < 2
            or design.terms
            or any(design.blueprint.offsets)
            or self._problem.tails.by_row
        ):
            raise ModelError(
                "conditional() needs several responses, jointly t or normal, with no random term or offset. "
                "Otherwise use impute() or marginal_correlation()."
            )
        if response not in names:
            raise ModelError(f"There is no response {response!r}. {suggestion(response, names)}")
        owner, k = stack.labelled([k for k, _ in stack.pieces]), names.index(response)
        codes, covariates = pd.factorize(
            pd.Index(
                [name[len(names[j]) + 1 :] for name, j in zip(stack.names, owner, strict=True)]
            )
        )
        means = np.zeros((len(names), len(covariates)))
        means[owner, codes] = self._values.beta
        labels = [*covariates, *(name for name in names if name != response)]
        estimate = regression.coefficients(means, self._values.sigma, k)
        if not se:
            return pd.Series(estimate, labels, name=response)
        chosen = [j for j, kind in enumerate(self._kinds) if kind.kind == "sigma"]
        entries = np.array([self._kinds[j][1:3] for j in chosen]).T
        doubts = self.cov_params().to_numpy(), self._estimate.cov_components[np.ix_(chosen, chosen)]
        covariance = regression.covariance(
            self._values.beta, np.array([owner, codes]), self._values.sigma, entries, doubts, k
        )
        return pd.DataFrame(
            wald.t_tests(
                estimate, np.sqrt(np.diag(covariance)), np.full(len(labels), np.inf), alpha
            ),
            labels,
        )

    def marginal_correlation(
        self,
        time: Hashable | None = None,
        at: Sequence[float] | Mapping[Hashable, Any] | None = None,
    ) -> pd.DataFrame:
        """The correlation of each pair of responses on one occasion, from the random effects and the errors.

        Parameters
        ----------
        time : str, optional
            The column that it varies with. By default the one covariate of the random terms.
        at : list or dict, optional
            Its values, by default 51 across its range; or a dict of values for it and for other columns.
            Other covariates are held at their means, factors at their first levels and weights at 1.
        """
        design, r = self._design, len(self._design.responses)
        if r < 2:
            raise ModelError(
                "marginal_correlation() needs several responses, as in y1 + y2 ~ time + (time | subject)."
            )
        if self._problem.tails.by_row:
            raise ModelError(
                "marginal_correlation() needs one nu for effects and errors. Use StudentT or Normal."
            )
        grid, index = time_grid(design, time, at)
        needs = new.Needs(errors=True)
        targets = new.encode(design, new.read_rows(design, grid, needs)[0], needs)
        point, occasions = self._estimate.point, targets.occasions
        scale = self._problem.errors.matrices(
            point.errors, occasions.cell.reshape(-1, r), occasions.time.reshape(-1, r)
        )
        scale = scale / targets.root_weight[::r, None, None] ** 2
        for term, own in zip(targets.strangers, point.scales, strict=True):
            assert term is not None
            loadings = term.times(own.factor).Z.reshape(term.width, -1, r)
            scale = scale + np.einsum("qnj,qnk->njk", loadings, loadings)
        pairs = {
            f"{design.responses[j]}, {design.responses[k]}": scale[:, j, k]
            / np.sqrt(scale[:, j, j] * scale[:, k, k])
            for j, k in combinations(range(r), 2)
        }
        return pd.DataFrame(pairs, index)
