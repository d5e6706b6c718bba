import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import tlmm
from tests.support import AS_PUBLISHED, GROWTH, assert_same_fit, by_ml
from tlmm.families import Shape
from tlmm.families.numerical import NumericalLaw
from tlmm.families.student import STUDENT

DISTANCE, SIZE = np.array([1e-6, 0.3, 4.0, 60.0]), np.array([1, 2, 5, 30])


class OwnT:
    name, shape = "own t", Shape("df", start=8, lower=1, upper=200)

    def log_density(self, distance, size, shape):
        constant = (
            special.gammaln((shape + size) / 2)
            - special.gammaln(shape / 2)
            - size / 2 * np.log(shape * np.pi)
        )
        return constant - (shape + size) / 2 * np.log1p(distance / shape)


@pytest.mark.parametrize("nu", [0.3, 4, 39.9, 40.1, 1e4])
def test_density(nu):
    wanted = [
        stats.multivariate_t.logpdf(np.full(n, np.sqrt(d / n)), np.zeros(n), df=nu)
        for d, n in zip(DISTANCE, SIZE, strict=True)
    ]
    assert_allclose(STUDENT.log_density(DISTANCE, SIZE, 1 / nu), wanted, rtol=1e-9)


@pytest.mark.parametrize("kappa", [1e-6, 1e-3, 1 / 40, 0.3, 4])
def test_slopes_in_kappa(kappa):
    step = 1e-6 * max(kappa, 0.1)
    here, above, below = (STUDENT.slopes(DISTANCE, SIZE, kappa + k * step) for k in (0, 1, -1))
    change = STUDENT.log_density(DISTANCE, SIZE, kappa + step) - STUDENT.log_density(
        DISTANCE, SIZE, kappa - step
    )
    assert_allclose(here.shape, change / (2 * step), rtol=1e-5, atol=1e-6)
    assert_allclose(
        here.shape_hessian, (above.shape - below.shape) / (2 * step), rtol=1e-4, atol=1e-3
    )
    assert_allclose(here.cross, (below.weight - above.weight) / (4 * step), rtol=1e-6)


def test_the_normal_is_an_ordinary_point():
    for method, arguments in [
        ("log_density", (DISTANCE, SIZE)),
        ("slopes", (DISTANCE, SIZE)),
        ("information", (SIZE,)),
    ]:
        assert_allclose(
            *(getattr(STUDENT, method)(*arguments, kappa) for kappa in (0.0, 1e-14)),
            rtol=1e-9,
            atol=1e-9,
        )
    assert_allclose(STUDENT.information(SIZE, 0.0).shape, SIZE * (SIZE + 6) / 2)


@pytest.mark.parametrize("nu", [2.0, 7.0, 60.0])
def test_information_against_quadrature(nu):
    found, wanted = STUDENT.information(SIZE, 1 / nu), NumericalLaw(OwnT()).information(SIZE, nu)
    wanted = [np.ravel(part) for part in wanted]
    assert_allclose(found, np.array(wanted) * np.array([1, 1, -(nu**2), nu**4])[:, None], rtol=1e-4)


@pytest.mark.parametrize("reml", [False, True])
def test_a_family_of_the_users_own(orthodont, reml):
    own, built_in = (
        tlmm.fit(GROWTH, orthodont, family, reml=reml) for family in (OwnT(), tlmm.StudentT())
    )
    assert_same_fit(own, built_in, rtol=1e-4, atol=1e-5)
    assert_allclose(
        *(fit.variance_components()[["estimate", "se"]] for fit in (own, built_in)), rtol=2e-3
    )
    assert_allclose(*(fit.diagnostics()[["tau", "pvalue"]] for fit in (own, built_in)), rtol=2e-3)
    assert "own t" in str(own.summary())
    with pytest.raises(tlmm.ModelError, match="draw_weights"):
        own.simulate()


def test_fixed_nu(orthodont, t_fit, normal_fit):
    partly = by_ml(
        GROWTH,
        orthodont,
        tlmm.StudentT({"Male": None, "Female": np.inf}, "Sex"),
        variance_by="Sex",
        **AS_PUBLISHED,
    )
    assert_same_fit(partly, t_fit)
    assert partly.n_params == t_fit.n_params - 1
    assert_same_fit(partly.update(family=tlmm.StudentT(np.inf)), normal_fit)
    assert np.isinf(by_ml(GROWTH, orthodont, tlmm.StudentT(2)).variances(implied=True)).all(
        axis=None
    )


def test_the_lower_bound_of_nu_is_reported():
    y = np.random.default_rng(0).standard_t(0.1, 60).clip(-1e7, 1e7)
    with pytest.warns(tlmm.TlmmWarning, match="lower bound"):
        fit = tlmm.fit("y ~ 1", {"y": y})
    assert fit.nu == 0.2 and str(fit.summary()).startswith("WARNING: nu is at its lower bound")


class CopyOfStudentT(OwnT):
    """It says where it becomes the normal, and nothing else beyond its density."""

    name, shape = "copy", Shape("nu", 6, lower=0.2, upper=np.inf, normal=np.inf)


def test_a_copy_of_a_built_in_family_does_all_that_it_does(orthodont):
    normal = tlmm.fit(GROWTH, orthodont, tlmm.Normal())
    new = {"age": 16, "Sex": "Male", "Subject": ["M02", "M09", "unseen"]}
    results = {
        "fit": lambda fit: [fit.llf, fit.nu, *fit.tidy().to_numpy().ravel()],
        "wald": lambda fit: fit.conf_int(parameters="all"),
        "profile": lambda fit: fit.conf_int(method="profile", parameters=["age", "nu"]),
        "prediction": lambda fit: fit.predict(new, interval="prediction", new_subjects=True),
        "variances": lambda fit: fit.variances(),
        "parts": lambda fit: fit.diagnostics()[["pvalue", "pvalue_random", "pvalue_error"]],
        "lrt": lambda fit: tlmm.lrt(normal, fit).pvalue,
    }
    own, built_in = (tlmm.fit(GROWTH, orthodont, f) for f in (CopyOfStudentT(), tlmm.StudentT()))
    for name, result in results.items():
        assert_allclose(result(own), result(built_in), rtol=3e-3, atol=1e-8, err_msg=name)
    assert own.model.fit(start=own).n_iter <= 1
    assert own.contamination(3, [0]).index.unique("family").tolist() == ["copy", "normal"]
