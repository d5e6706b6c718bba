import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import tlmm
from tests.support import assert_same_fit

FORMULA, NORMAL = "distance ~ age + (age | Subject)", tlmm.Normal()
CONJUGATE = {
    "fixed_mean": [15, 1],
    "fixed_scale": np.diag([10, 0.1]),
    "error_df": 3,
    "error_scale": 2,
}


@pytest.mark.parametrize(
    "random",
    [
        None,
        tlmm.InverseWishart(4, np.diag([4, 0.04])),
        tlmm.CholeskyNormal([[1, 0], [0, 0.2]], 0.5),
    ],
)
def test_the_mode_of_a_dense_posterior(orthodont, random):
    X = np.column_stack([np.ones(108), orthodont["age"]])
    same = np.kron(np.eye(27), np.ones((4, 4)))

    def loss(values):
        sigma2, lower = np.exp(values[0]), np.array([[values[1], 0], [values[2], values[3]]])
        scale = np.eye(108) + X @ lower @ lower.T @ X.T * same + X @ CONJUGATE["fixed_scale"] @ X.T
        root = stats.Covariance.from_cholesky(np.linalg.cholesky(sigma2 * scale))
        total = stats.multivariate_normal.logpdf(
            orthodont["distance"], X @ [15, 1], root
        ) + stats.invgamma.logpdf(sigma2, 1.5, scale=3)
        if isinstance(random, tlmm.InverseWishart):
            total += stats.invwishart.logpdf(sigma2 * lower @ lower.T, 4, random.scale)
        elif random:
            total += stats.norm.logpdf(values[1:], [1, 0, 0.2], np.sqrt(0.5 * sigma2)).sum()
        return -total

    best = optimize.minimize(loss, [0.5, 1, 0, 0.1]).x
    lower = np.array([[best[1], 0], best[2:]])
    fit = tlmm.fit(FORMULA, orthodont, NORMAL, prior=tlmm.Prior(**CONJUGATE, random=random))
    assert_allclose(fit.error_scale, np.exp(best[0]), rtol=1e-4)
    assert_allclose(
        fit.random_scale["Subject"], np.exp(best[0]) * lower @ lower.T, rtol=2e-3, atol=1e-5
    )
    assert "posterior mode" in str(fit.summary())


def test_flat_priors_give_reml(orthodont):
    flat, reml = (
        tlmm.fit(FORMULA, orthodont, NORMAL, prior=tlmm.Prior()),
        tlmm.fit(FORMULA, orthodont, NORMAL, reml=True),
    )
    assert_allclose(flat.random_scale["Subject"], reml.random_scale["Subject"], rtol=1e-4)
    assert_allclose(flat.bse, reml.bse, rtol=1e-5)


def test_the_adjusted_t_likelihood_becomes_reml(orthodont):
    assert_same_fit(
        *(
            tlmm.fit(FORMULA, orthodont, family, reml=True)
            for family in (tlmm.StudentT(1e9), NORMAL)
        )
    )


def test_improper_priors_are_checked(orthodont):
    with pytest.warns(tlmm.TlmmWarning, match=r"Theorem 1.*df \(0\) must be below -1"):
        tlmm.Model(FORMULA, orthodont, NORMAL, prior=tlmm.Prior(random=tlmm.InverseWishart(0, 0)))
    with pytest.warns(tlmm.TlmmWarning, match=r"subjects \(4\) must exceed 4"):
        tlmm.Model(FORMULA, orthodont.head(16), NORMAL, prior=tlmm.Prior())


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        (tlmm.Prior(), {"family": None}, "normal model only"),
        (tlmm.Prior(), {"variance_by": "Sex"}, "one error variance"),
        (tlmm.Prior(fixed_mean=0), {}, "Give fixed_scale"),
        (tlmm.Prior(error_df=3), {}, "needs error_scale"),
        (tlmm.Prior(fixed_scale=np.eye(3)), {}, r"shape \(2, 2\)"),
        (tlmm.Prior(random=tlmm.InverseWishart(4, -1)), {}, "must be positive"),
    ],
)
def test_priors_that_do_not_apply(orthodont, prior, options, message):
    with pytest.raises(tlmm.ModelError, match=message):
        tlmm.Model(FORMULA, orthodont, prior=prior, **{"family": NORMAL, **options})
