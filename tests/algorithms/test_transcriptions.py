"""Two papers' algorithms, written as printed with nothing of tlmm's, take as many iterations."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize

import tlmm
from tlmm.algorithms import ECME, PXEM


def best_nu(distances, largest):
    """CML-step 4, for subjects of four rows."""

    def score(nu):
        in_data = (distances - 4) / (nu + distances) - np.log1p(distances / nu)
        return (1 / nu + 1 / (nu + 2) + in_data / 2).sum()

    upper = min(largest, 1e4)
    return largest if score(upper) > 0 else optimize.brentq(score, 0.5, upper, xtol=1e-13)


def pinheiro_liu_wu(data, expanded, largest_nu=np.inf, pooled_start=False):
    """The iterations of section 4.2.1 or, if `expanded`, of 4.2.2, from the start (4.4)."""
    data = data.sort_values(["Subject", "age"])
    y = data["distance"].to_numpy().reshape(27, 4)
    girl = (data["Sex"] == "Female").to_numpy()[::4].astype(int)
    Z = np.column_stack([np.ones(4), [8, 10, 12, 14]])
    X = np.array([np.hstack([Z, Z * g]) for g in girl])

    def by_sex(values):
        return np.array([values[girl == g].mean(axis=0) for g in (0, 1)])

    def e_step():
        inverse = np.linalg.inv(Z @ psi @ Z.T + sigma2[girl, None, None] * np.eye(4))
        r, regression = y - X @ beta, psi @ Z.T @ inverse
        distances = np.einsum("ij,ijk,ik->i", r, inverse, r)
        return distances, np.einsum("iak,ik->ia", regression, r), psi - regression @ Z @ psi

    def parameters():
        return np.concatenate([beta, psi[np.triu_indices(2)], sigma2, np.minimum(nu, 1e99)])

    lines = np.linalg.lstsq(Z, y.T, rcond=None)[0].T
    boys, girls = by_sex(lines)
    beta = np.append(lines.mean(axis=0), [0, 0]) if pooled_start else np.append(boys, girls - boys)
    psi, nu = np.cov(lines.T), np.full(2, 40.0)
    sigma2 = by_sex(((y - lines @ Z.T) ** 2).sum(axis=1) / 2)
    for iteration in range(1, 1000):
        before, (distances, b, omega) = parameters(), e_step()
        tau = (1 + 4 / nu[girl]) / (1 + distances / nu[girl])
        weights, zeta = tau / sigma2[girl], np.eye(2)
        design = np.dstack([X, np.kron(b[:, None], Z)]) if expanded else X
        equations = np.einsum("i,ija,ijb->ab", weights, design, design)
        if expanded:
            equations[4:, 4:] += np.kron(np.tensordot(1 / sigma2[girl], omega, 1), Z.T @ Z)
        response = y if expanded else y - b @ Z.T
        solved = np.linalg.solve(equations, np.einsum("i,ija,ij->a", weights, design, response))
        beta, zeta = solved[:4], solved[4:].reshape(2, 2).T if expanded else zeta
        errors = y - X @ beta - b @ (Z @ zeta).T
        traces = np.einsum("iab,ab->i", omega, zeta.T @ Z.T @ Z @ zeta)
        gamma = np.average(tau, weights=nu[girl]) if expanded and np.isfinite(nu).all() else 1
        sigma2 = by_sex(tau * (errors**2).sum(axis=1) + traces) / 4 / gamma
        psi = zeta @ (b.T * tau @ b / 27 + omega.mean(axis=0)) @ zeta.T / gamma
        nu = np.array([best_nu(e_step()[0][girl == g], largest_nu) for g in (0, 1)])
        if (np.abs(parameters() - before) < 1e-7 * np.abs(before)).all():
            return iteration
    return None


@pytest.mark.parametrize(("algorithm", "expanded"), [(ECME, False), (PXEM, True)])
def test_pinheiro_liu_wu(orthodont, t_fit, algorithm, expanded):
    fit = t_fit.model.fit(algorithm(stop="relative"), start="pinheiro", tol=1e-7)
    assert fit.n_iter == approx(pinheiro_liu_wu(orthodont, expanded), abs=1)


def test_what_the_paper_leaves_open_spans_its_counts(orthodont):
    """Its Table 1 has 268 and 134. These counts are quoted in the replication."""
    pooled = [pinheiro_liu_wu(orthodont, px, pooled_start=True) for px in (False, True)]
    bounded = [pinheiro_liu_wu(orthodont, True, largest) for largest in (1000, 100)]
    assert [*pooled, *bounded] == approx([390, 382, 121, 196], abs=1)


def van_dyk_px_ecme1(y, Z):
    """The iterations of section 3.2 with a lower triangular L, for REML in the design (4.1)."""
    rows, columns = np.tril_indices(3)
    squares = (Z.swapaxes(1, 2) @ Z)[:, rows][:, :, rows]
    sigma2, D, heights = y.var(ddof=1), np.eye(3) / y.var(ddof=1), [-np.inf]
    for iteration in range(1000):
        U = np.linalg.inv(np.eye(3) + Z @ D @ Z.swapaxes(1, 2))
        r = y - (U.sum(axis=1) * y).sum() / U.sum()
        distance = np.einsum("ia,iab,ib", r, U, r)
        sigma2 = distance / 89 if iteration else sigma2
        logs = np.linalg.slogdet(U)[1].sum() - np.log(U.sum()) - 89 * np.log(sigma2)
        heights.append((logs - distance / sigma2) / 2)
        if heights[-1] - heights[-2] < 1e-7:
            return iteration
        regression = D @ Z.swapaxes(1, 2) @ U
        b, falls = np.einsum("ija,ia->ij", regression, r), regression.sum(axis=2)
        from_beta = falls[:, :, None] * falls[:, None] / U.sum()
        B = b[:, :, None] * b[:, None] + sigma2 * (D - regression @ Z @ D + from_beta)  # (3.8)
        cross = np.einsum("iak,ia,ij->kj", Z, r, b) + sigma2 / U.sum() * Z.sum(axis=1).T @ falls
        L, equations = np.zeros((3, 3)), (B[:, columns][:, :, columns] * squares).sum(axis=0)
        L[rows, columns] = np.linalg.solve(equations, cross[rows, columns])  # (3.11)
        D = L @ B.mean(axis=0) @ L.T / sigma2
    return None


@pytest.mark.parametrize("variance", [1, 16])
def test_van_dyk(variance):
    rng = np.random.default_rng([4 * variance, 0])
    Z, b = rng.normal(size=(30, 3, 3)), rng.normal(size=(30, 1, 3)) * [1, 2, 3]
    y = 1 + (Z * b).sum(axis=2) + rng.normal(0, variance**0.5, (30, 3))
    data = pd.DataFrame(Z.reshape(90, 3), columns=list("abc"))
    data = data.assign(y=y.ravel(), id=np.arange(90) // 3)
    model = tlmm.Model("y ~ 1 + (0 + a + b + c | id)", data, tlmm.Normal())
    fit = model.fit("px-ecme1", reml=True, start="van-dyk", tol=1e-7)
    assert fit.n_iter == approx(van_dyk_px_ecme1(y, Z), abs=1)
