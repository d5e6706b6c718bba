import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import tlmm
from tests.dense import Dense, Spec
from tests.models import DATA, NORMAL, SPECS
from tests.support import AS_PUBLISHED, GROWTH, SLEEP, assert_same_fit, creatinine_logs
from tlmm.algorithms import ECME, PXEM, ECMEMarginal, ECMEScoring

FOR_THE_T = ["ecm", "multicycle-ecm", "ecme", "px-em", "ecme-marginal", "ecme-scoring"]
VAN_DYK = ["ecme0", "ecme1", "ecme2", "px-ecme1", "px-ecme2"]
sleep = tlmm.datasets.load("sleepstudy")
SHORT = sleep[sleep["Days"] % 2 == 0].assign(
    half=lambda d: d["Subject"] % 2, late=lambda d: d["Days"] > 4, w=lambda d: 1 + d["Days"] / 9
)
MODELS = {
    "slopes": lambda: tlmm.Model(SLEEP, sleep),
    "diagonal, groups, weights": lambda: tlmm.Model(
        SLEEP.replace("|", "||"),
        SHORT,
        tlmm.StudentT({0: None, 1: 5}, "half"),
        variance_by="late",
        weights="w",
    ),
    "missing responses": lambda: tlmm.Model("wt + sc + age + cr ~ 1", creatinine_logs()),
    "two responses, AR(1)": lambda: tlmm.Model(
        "y + y2 ~ t + (1 | unit)",
        DATA,
        tlmm.StudentT(),
        correlation=tlmm.AR(1, time="t"),
        variance_by="arm",
    ),
}


def check_climb(model, name, **options):
    options = {"reml": False, **options}
    best, fit = model.fit(**options), model.fit(name, tol=2e-7, **options)
    assert fit.converged and fit.algorithm == name and fit.n_iter > 1
    assert np.diff(fit.history).min() > -1e-9
    assert fit.history.iloc[-1] == approx(best.history.iloc[-1], abs=1e-4)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", FOR_THE_T)
def test_every_step_climbs_to_the_maximum(model, name):
    check_climb(MODELS[model](), name)


@pytest.mark.parametrize("model", ["nested AR(1)", "unstructured"])
def test_the_marginal_algorithm_takes_any_structure(model):
    check_climb(SPECS[model].model(DATA), "ecme-marginal")


def test_scales_that_change_within_a_correlated_subject():
    check_climb(
        tlmm.Model(
            "Reaction ~ Days",
            SHORT,
            groups="Subject",
            correlation=tlmm.CAR1(time="Days"),
            variance_by="late",
        ),
        "ecm",
    )


CONJUGATE = {"fixed_mean": [200, 0], "fixed_scale": 10, "error_df": 3, "error_scale": 500}


@pytest.mark.parametrize("name", VAN_DYK)
@pytest.mark.parametrize("criterion", ["ml", "reml", "prior", "diagonal"])
def test_van_dyk_climbs_to_the_maximum(name, criterion):
    random = {
        "ecme0": tlmm.InverseWishart(4, np.diag([900, 40])),
        "ecme1": tlmm.CholeskyNormal([1, 0, 0.3], 1e-4),
    }
    prior = tlmm.Prior(**CONJUGATE, random=random.get(name)) if criterion == "prior" else None
    formula = SLEEP.replace("|", "||") if criterion == "diagonal" else SLEEP
    check_climb(
        tlmm.Model(formula, SHORT, NORMAL, weights="w", prior=prior),
        name,
        reml=criterion in ("reml", "diagonal"),
    )


def test_each_is_its_own_algorithm():
    for names, family in [(FOR_THE_T[:5], None), (VAN_DYK, NORMAL)]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tlmm.ConvergenceWarning)
            steps = [
                tlmm.fit(SLEEP, sleep, family, algorithm=name, maxiter=2).llf
                for name in [*names, "auto"]
            ]
        assert np.diff(np.sort(steps)).min() > 1e-6


def test_iterations_on_the_artificial_example():
    """Liu and Rubin (1995), Table 3: 130. `benchmarks/liu_rubin.py` has the slow EM and ECM."""
    algorithm = ECME(stop="parameters")
    start = {"params": [0, 0], "error_scale": [[38, 36.9865], [36.9865, 38]], "nu": 1000}
    fit = tlmm.fit(
        "x1 + x2 ~ 1", tlmm.datasets.load("murray"), algorithm=algorithm, start=start, tol=1e-5
    )
    assert 125 <= fit.n_iter <= 135 and fit.nu == approx(1.403, abs=1e-3)


def test_iterations_on_orthodont(t_fit):
    """Pinheiro, Liu and Wu (2001), Table 1: 268, 134 and 16."""
    fits = [
        t_fit.model.fit(kind(stop="relative"), start="pinheiro", tol=1e-7, **AS_PUBLISHED)
        for kind in (ECME, PXEM, ECMEMarginal)
    ]
    assert fits[0].n_iter > fits[1].n_iter > fits[2].n_iter
    for fit in fits:
        assert_same_fit(fit, t_fit, rtol=1e-4)


def test_em_is_ecm_where_they_coincide(orthodont):
    assert_allclose(
        *(tlmm.fit(SLEEP, sleep, algorithm=name, tol=1e-6).history for name in ("em", "ecm"))
    )
    with pytest.raises(tlmm.ModelError, match="one of 'newton', 'ecm'"):
        tlmm.fit(GROWTH, orthodont, variance_by="Sex", algorithm="em")


def test_the_hybrid_starts_with_ecme():
    hybrid, plain = (
        tlmm.fit(SLEEP, sleep, algorithm=one) for one in (ECMEScoring(ecme_steps=3), "ecme")
    )
    assert_allclose(hybrid.history[:4], plain.history[:4])
    assert hybrid.n_iter < plain.n_iter / 2


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("ecme0", {}, "one of.*'px-em'"),
        ("ecme", {"reml": True}, "one of 'newton'.$"),
        ("pxem", {}, "Did you mean 'px-em'"),
        ("mcecm", {}, "does not cover"),
    ],
)
def test_an_algorithm_that_does_not_apply(name, options, message):
    with pytest.raises(tlmm.ModelError, match=message):
        tlmm.fit(SLEEP, sleep, algorithm=name, **options)


def test_stopping_on_a_saddle_is_not_convergence():
    with pytest.warns(tlmm.ConvergenceWarning, match="slope or a saddle"):
        fit = tlmm.fit("x1 + x2 ~ 1", tlmm.datasets.load("murray"), algorithm="ecme")
    assert fit.llf + 10 * np.log(np.pi) == approx(
        -45.7713, abs=1e-4
    )  # Liu and Rubin (1995), Table 2


def test_one_ecm_step_is_the_papers():
    """Pinheiro, Liu and Wu (2001), (4.2) and CM-steps 1 to 3, subject by subject."""
    spec = Spec(random={"id": "t"}, subject="id", family=tlmm.StudentT(4))
    model, psi = spec.model(DATA), np.array([[2, 0.1], [0.1, 0.5]])
    start = {"params": [3, 0.4, 0.1], "random_scale": psi, "error_scale": 2.0}
    dense, parts = Dense(spec, DATA, model.evaluate(**start)), []
    for index, nu in dense.blocks():
        X, y, V = dense.X[index], dense.y[index], dense.V[np.ix_(index, index)]
        r, Z = y - dense.mean[index], X[:, :2]
        b, omega = (
            psi @ Z.T @ np.linalg.solve(V, r),
            np.linalg.inv(np.linalg.inv(psi) + Z.T @ Z / 2),
        )
        parts.append((X, y - Z @ b, (nu + len(y)) / (nu + r @ np.linalg.solve(V, r)), b, omega, Z))
    beta = np.linalg.solve(
        sum(tau * X.T @ X for X, _, tau, *_ in parts), sum(tau * X.T @ y for X, y, tau, *_ in parts)
    )
    squares = sum(
        tau * np.sum((y - X @ beta) ** 2) + np.trace(omega @ Z.T @ Z)
        for X, y, tau, _, omega, Z in parts
    )
    with pytest.warns(tlmm.ConvergenceWarning):
        fit = model.fit("ecm", start=start, maxiter=1)
    assert_allclose(fit.params, beta)
    assert_allclose(fit.error_scale, squares / len(DATA))
    assert_allclose(
        fit.random_scale["id"],
        np.mean([tau * np.outer(b, b) + omega for _, _, tau, b, omega, _ in parts], axis=0),
    )
