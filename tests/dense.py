"""A slow, dense and obvious likelihood, from the data frame and a fit's public values alone."""

from copy import copy
from dataclasses import dataclass, field

import formulaic
import numpy as np
import pandas as pd
from scipy import linalg, signal, stats

import tlmm


@dataclass
class Spec:
    """A model that both tlmm and `Dense` can build. `random` maps a factor to its effects."""

    responses: tuple = ("y",)
    fixed: str = "t + x"
    random: dict = field(default_factory=dict)
    family: object = field(default_factory=tlmm.StudentT)
    options: dict = field(default_factory=dict)
    subject: str | None = None
    within: str | None = None  # where errors are correlated

    @property
    def formula(self):
        bars = [
            f"({effects}{'' if '|' in effects else ' |'} {group})"
            for group, effects in self.random.items()
        ]
        return f"{' + '.join(self.responses)} ~ {' + '.join([self.fixed, *bars])}"

    def model(self, data):
        return tlmm.Model(self.formula, data, self.family, **self.options)


def known_matrices(data, within):
    rng, sizes = np.random.default_rng(5), data.groupby(within).size()
    return {
        label: np.atleast_2d(np.cov(rng.normal(size=(size, 3 * size + 3))))
        for label, size in sizes.items()
    }


def ar_correlations(phi, longest, theta=()):
    """From the moving-average weights of the process."""
    weights = signal.lfilter(np.append(1, theta), np.append(1, -phi), np.eye(1, 6000)[0])
    return np.array(
        [weights[lag:] @ weights[: len(weights) - lag] for lag in range(longest + 1)]
    ) / (weights @ weights)


def spatial_correlations(kind, places, values):
    d = np.linalg.norm(places[:, None] - places, axis=2) / values["range"]
    matrix = {
        "exponential": np.exp(-d),
        "gaussian": np.exp(-(d**2)),
        "spherical": np.where(d < 1, 1 - 1.5 * d + 0.5 * d**3, 0),
        "linear": np.where(d < 1, 1 - d, 0),
        "rational": 1 - d**2 / (1 + d**2),
    }[kind] * (1 - values.get("nugget", 0))
    np.fill_diagonal(matrix, 1)
    return matrix


def _same(values):
    return np.equal.outer(np.asarray(values), np.asarray(values))


class Dense:
    """Every response of every row, observed or not, response by response."""

    def __init__(self, spec, data, fit):
        self.spec, self.data, r = spec, data, len(spec.responses)
        self.y = data[list(spec.responses)].to_numpy().T.ravel()
        self.seen = ~np.isnan(self.y)
        self.X = np.kron(np.eye(r), formulaic.model_matrix(spec.fixed, data))
        self._terms = {
            group: (
                np.kron(np.eye(r), formulaic.model_matrix(effects.strip("| "), data)),
                _same(np.tile(data.groupby(group.split(":")).ngroup(), r)),
            )
            for group, effects in spec.random.items()
        }
        if "variance" in spec.options:
            terms = formulaic.model_matrix(spec.options["variance"], data)
            self._variance_terms = terms.to_numpy(float)[:, 1:]
        subjects = (
            np.arange(len(data))
            if spec.subject is None
            else pd.factorize(data[spec.subject], sort=True)[0]
        )
        self.subject = np.tile(subjects * (spec.subject is not None or not spec.random), r)
        self._take_values(fit)

    def at(self, fit):
        """The same model at another fit's values."""
        moved = copy(self)
        moved._take_values(fit)
        return moved

    def _take_values(self, fit):
        self.fit = fit
        self.mean = self.X @ fit.params.to_numpy()
        self.G = np.zeros((len(self.y),) * 2)
        for group, (Z, same_level) in self._terms.items():
            self.G += Z @ fit.random_scale[group].to_numpy() @ Z.T * same_level
        self.R = self._errors()
        self.V = self.G + self.R
        by = getattr(self.spec.family, "by", None)
        nu = np.full(len(self.data), fit.nu) if by is None else fit.nu[self.data[by]]
        self.nu = np.tile(nu, len(self.spec.responses))

    def _correlation(self):
        data = self.data
        structure = self.spec.options.get("correlation")
        values = self.fit.correlation_params
        if structure is None:
            return np.eye(len(data))
        if getattr(structure, "by", None) is None:
            matrix = self._of_structure(structure, values)
        else:
            matrix = np.zeros((len(data),) * 2)
            for level in data[structure.by].unique():
                suffix = f"[{level}]"
                own = values[values.index.str.endswith(suffix)]
                own.index = own.index.str.removesuffix(suffix)
                rows = (data[structure.by] == level).to_numpy()
                matrix[rows] = self._of_structure(structure, own)[rows]
        if self.spec.within is None:
            return matrix
        return matrix * _same(pd.factorize(data[self.spec.within])[0])

    def _of_structure(self, structure, values):
        data = self.data
        time = data[structure.time].to_numpy() if structure.time else np.arange(len(data))
        lags = np.abs(time - time[:, None])
        visits, visit = np.unique(time, return_inverse=True)
        if isinstance(structure, tlmm.AR):
            matrix = ar_correlations(values.to_numpy(), lags.max())[lags]
        elif isinstance(structure, tlmm.ARMA):
            phi, theta = np.split(values.to_numpy(), [structure.p])
            matrix = ar_correlations(phi, lags.max(), theta)[lags]
        elif isinstance(structure, tlmm.Toeplitz):
            matrix = np.append(1, values)[lags]
        elif isinstance(structure, tlmm.AnteDependence):
            steps = [values[f"rho[{t}, {t + 1}]"] for t in range(time.max())]
            table = [[np.prod(steps[min(s, t) : max(s, t)]) for s in visits] for t in visits]
            matrix = np.array(table)[np.ix_(visit, visit)]
        elif isinstance(structure, tlmm.DampedExponential):
            matrix = np.where(lags, values["phi"] ** lags ** values["power"], 1)
        elif isinstance(structure, tlmm.Spatial):
            places = data[list(structure.coordinates)].to_numpy(float)
            matrix = spatial_correlations(structure.kind, places, values)
        elif isinstance(structure, tlmm.CAR1):
            matrix = values["phi1"] ** lags
        elif isinstance(structure, tlmm.CompoundSymmetry):
            matrix = np.where(lags, values["rho"], 1)
        elif isinstance(structure, tlmm.Unstructured):
            root = np.sqrt([values.get(f"ratio[{t}]", 1) for t in visits])
            table = [
                [values.get(f"rho[{min(s, t)}, {max(s, t)}]", 1) for s in visits] for t in visits
            ]
            matrix = (table * root * root[:, None])[np.ix_(visit, visit)]
        else:
            matrix = np.zeros((len(data),) * 2)
            for label, block in known_matrices(data, self.spec.within).items():
                rows = np.flatnonzero(data[self.spec.within] == label)
                matrix[np.ix_(rows, rows)] = block
        return matrix

    def _errors(self):
        data, options, scale, r = (
            self.data,
            self.spec.options,
            self.fit.error_scale,
            len(self.spec.responses),
        )
        root = (
            1 / np.sqrt(data[options["weights"]].to_numpy())
            if "weights" in options
            else np.ones(len(data))
        )
        if "variance_by" in options:
            levels = scale if r == 1 else scale.iloc[::r, 0].droplevel(1)
            root = root * np.sqrt(levels[data[options["variance_by"]]].to_numpy() / levels.iloc[0])
        if "variance" in options:
            root = root * np.exp(self._variance_terms @ self.fit.variance_params.to_numpy() / 2)
        sigma = np.reshape(np.asarray(scale), (-1, r))[:r]
        return np.kron(sigma, self._correlation() * root * root[:, None])

    def blocks(self):
        """Each subject's observed values, and its nu."""
        for subject in np.unique(self.subject[self.seen]):
            index = np.flatnonzero((self.subject == subject) & self.seen)
            yield index, self.nu[index[0]]

    def fixed_information(self):
        total = 0
        for index, nu in self.blocks():
            X, efficiency = self.X[index], 1 - 2 / (nu + len(index) + 2)
            total = total + efficiency * X.T @ np.linalg.solve(self.V[np.ix_(index, index)], X)
        return total

    def loglike(self, reml=False):
        total = 0
        for index, nu in self.blocks():
            scale = stats.Covariance.from_cholesky(np.linalg.cholesky(self.V[np.ix_(index, index)]))
            if np.isinf(nu):
                total += stats.multivariate_normal.logpdf(self.y[index], self.mean[index], scale)
            else:
                white = scale.whiten(self.y[index] - self.mean[index])
                total += (
                    stats.multivariate_t.logpdf(white, np.zeros(len(index)), df=nu)
                    - scale.log_pdet / 2
                )
        if reml:
            total -= np.linalg.slogdet(self.fixed_information() / (2 * np.pi))[1] / 2
        return total

    def given_observed(self, covariance):
        """The conditional mean of a part of the model, from its covariance with all the values."""
        solved = linalg.solve(self.V[np.ix_(self.seen, self.seen)], (self.y - self.mean)[self.seen])
        return covariance[:, self.seen] @ solved
