"""Kenward and Roger's method, CR2 and CR3."""

from dataclasses import replace

import formulaic
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import tlmm
from tests.dense import Dense
from tests.models import DATA, NORMAL, SPECS
from tests.support import results_of, series
from tlmm.fitting import estimation
from tlmm.standard_errors import cluster_adjustment

KR = {"reml": True, "df_method": "kenward-roger"}
CR2 = {"reml": True, "cov_type": "cr2"}
CR3 = {"reml": True, "cov_type": "cr3"}
ROWS = tlmm.IndependentT()
GROWTH = "distance ~ age*Sex + (1 | Subject)"
COMPLETE = tlmm.datasets.load("orthodont")
GAPS = COMPLETE.drop(index=[0, 5, 6, 43, 70, 71, 99])
UNSTRUCTURED = {"groups": "Subject", "correlation": tlmm.Unstructured(time="age")}


def working_covariance(dense):
    """Of the observed values: each subject's V over its efficiency."""
    sizes = np.bincount(dense.subject[dense.seen])[dense.subject[dense.seen]]
    efficiency = 1 - 2 / (dense.nu[dense.seen] + sizes + 2)
    return dense.V[np.ix_(dense.seen, dense.seen)] / efficiency


@pytest.mark.parametrize("name", SPECS)
def test_kenward_roger_equals_the_dense_formula(name):
    spec = SPECS[name]
    model = spec.model(DATA)
    fit = model.fit(**KR)
    observed = fit._fit.estimate.observed
    chart = observed.chart
    dense = Dense(spec, DATA, fit)

    def covariance_at(step):
        estimate = estimation.at_given_values(chart.problem, chart.move(step), None)
        moved = results_of(model, estimate)
        return working_covariance(dense.at(moved))

    estimated = np.flatnonzero(np.diag(observed.inverse.matrix))
    w = observed.inverse.matrix[np.ix_(estimated, estimated)]
    slopes = chart.differences(covariance_at, np.zeros(chart.size), estimated)
    X = dense.X[dense.seen]
    precision = np.linalg.inv(working_covariance(dense))
    phi = np.linalg.inv(X.T @ precision @ X)
    moved = slopes @ (precision @ X)
    left = precision - precision @ X @ phi @ X.T @ precision
    excess = np.einsum("ab,ani,bnj->ij", w, moved, left @ moved, optimize=True)
    adjustment = 2 * phi @ excess @ phi
    assert_allclose(fit.cov_params() - phi, adjustment, rtol=1e-3, atol=1e-6 * phi.max())
    variance_slopes = np.einsum("aii->ai", phi @ X.T @ precision @ moved @ phi)
    df = 2 * np.diag(phi) ** 2 / np.einsum("ai,ab,bi->i", variance_slopes, w, variance_slopes)
    assert_allclose(fit.tidy()["df"], df, rtol=1e-3)


@pytest.mark.parametrize("name", [name for name in SPECS if not name.startswith("crossed")])
def test_sandwiches_equal_the_dense_formula(name):
    """CR2, or CR3 where several responses would give CR2 other units than the dense model's."""
    options = CR2 if len(SPECS[name].responses) == 1 else CR3
    fit = SPECS[name].model(DATA).fit(**options)
    dense = Dense(SPECS[name], DATA, fit)
    M = np.linalg.inv(dense.fixed_information())
    information, scores = 0, []
    for index, nu in dense.blocks():
        X, r = dense.X[index], (dense.y - dense.mean)[index]
        V = dense.V[np.ix_(index, index)]
        own = V / (1 - 2 / (nu + len(r) + 2))
        distance, score = r @ np.linalg.solve(V, r), X.T @ np.linalg.solve(V, r)
        weight = (1 + len(r) / nu) / (1 + distance / nu)
        information += weight * X.T @ np.linalg.solve(V, X)
        information -= 2 * weight / (nu + distance) * np.outer(score, score)
        A = own @ np.linalg.inv(own - X @ M @ X.T)
        if options is CR2:
            D = linalg.cholesky(own)
            A = D.T @ np.linalg.inv(linalg.sqrtm(D @ (own - X @ M @ X.T) @ D.T)) @ D
        scores.append(weight * X.T @ np.linalg.solve(V, A @ r))
    shifts = np.linalg.solve(information, np.transpose(scores))
    assert_allclose(fit.cov_params(), shifts @ shifts.T, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "se", "df", "joint"),
    [
        (
            CR2,
            [1.323452, 0.113824, 1.535966, 0.133252],
            [14.488032, 14.352435, 20.871341, 19.445563],
            [37.934448, 17.087777],
        ),
        (
            CR3,
            [1.370439, 0.117852, 1.597976, 0.138792],
            [14.462537, 14.317982, 20.587829, 19.087916],
            [34.663686, 16.997259],
        ),
    ],
)
def test_cr2_and_cr3_equal_clubsandwich(options, se, df, joint):
    """From coef_test and Wald_test(test="HTZ") on an lme fit: see reference_values.R."""
    fit = tlmm.fit(GROWTH, GAPS.assign(w=8 / GAPS["age"]), NORMAL, weights="w", **options)
    assert_allclose(fit.bse, se, rtol=1e-4)
    assert_allclose(fit.tidy()["df"], df, rtol=1e-4)
    test = fit.wald_test(np.eye(4)[1:])
    assert_allclose([test.statistic, test.df_den], joint, rtol=1e-4)


def test_kenward_roger_is_hotellings_exact_test():
    fit = tlmm.fit("distance ~ factor(age)", COMPLETE, NORMAL, **UNSTRUCTURED, **KR)
    changes = np.diff(COMPLETE.pivot(index="Subject", columns="age", values="distance"))
    n, count = changes.shape
    mean = changes.mean(axis=0)
    t_squared = n * mean @ np.linalg.solve(np.cov(changes.T), mean)
    exact = [t_squared * (n - count) / (count * (n - 1)), n - count]
    assert_allclose(fit.anova().iloc[0][["F", "df_den"]], exact, rtol=1e-3)


@pytest.mark.parametrize("rows", [5, 6, 8, 30])
def test_kenward_roger_is_the_exact_f_of_a_regression(rows):
    fit = tlmm.fit("y ~ x + w", DATA[:rows], NORMAL, **KR)
    plain = tlmm.fit("y ~ x + w", DATA[:rows], NORMAL, reml=True)
    test = fit.wald_test("x = 0, w = 0")
    assert_allclose(test.df_den, rows - 3, rtol=1e-3)
    assert_allclose(test.statistic, plain.wald_test("x = 0, w = 0").statistic)


@pytest.mark.parametrize("options", [KR, CR2, CR3])
def test_the_t_becomes_the_normal(options):
    normal, t = (
        tlmm.fit("distance ~ factor(age)*Sex", GAPS, family, **UNSTRUCTURED, **options)
        for family in (NORMAL, tlmm.StudentT(nu=1e6))
    )
    assert_allclose(t.bse, normal.bse, rtol=1e-3)
    assert_allclose(t.anova()[["F", "df_den"]], normal.anova()[["F", "df_den"]], rtol=1e-3)


@pytest.mark.parametrize("family", [tlmm.StudentT(), tlmm.Slash(), tlmm.ContaminatedNormal()])
@pytest.mark.parametrize(("options", "words"), [(KR, "Kenward-Roger"), (CR2, "CR2"), (CR3, "CR3")])
def test_every_result_takes_the_correction(family, options, words):
    fit = tlmm.fit(GROWTH, GAPS, family, **options)
    assert (fit.bse != tlmm.fit(GROWTH, GAPS, family, reml=True).bse).all()
    assert words in str(fit.summary())
    name = "Sex[T.Female]"
    row = fit.tidy().loc[name]
    expected = [fit.bse[name], row["df"]]
    assert_allclose(fit.t_test(f"{name} = 0").iloc[0][["se", "df"]], expected)
    assert_allclose(fit.pairwise("Sex", at={"age": 0}).iloc[0][["se", "df"]], expected)
    assert_allclose(fit.conf_int().loc[name], row[["lower", "upper"]].astype(float))
    assert_allclose(fit.anova().loc["Sex", ["df_den", "pvalue"]], [row["df"], row["pvalue"]])
    assert_allclose(fit.marginal_means("Sex", at={"age": 0})["se"].iloc[0], fit.bse.iloc[0])


def test_cr2_does_not_depend_on_the_units_of_one_response():
    fits = [
        tlmm.fit("y + y2 ~ t + (1 | id)", DATA.assign(y2=DATA["y2"] * unit), NORMAL, **CR2)
        for unit in (1, 1000)
    ]
    assert_allclose(*(fit.tidy()[["statistic", "df"]] for fit in fits), rtol=1e-5)


def test_cr2_with_z_tests():
    fit = tlmm.fit(GROWTH, GAPS, df_method="normal", **CR2)
    assert_allclose(fit.bse, tlmm.fit(GROWTH, GAPS, **CR2).bse)
    assert np.isinf(fit.anova()["df_den"]).all()


def test_a_joint_test_with_no_f_law_is_nan_and_says_so():
    few = DATA[DATA["id"] < 7].assign(rare=lambda data: (data["id"] < 2) * 1.0)
    fit = tlmm.fit("y ~ rare * (x + w) + (1 | id)", few, NORMAL, **CR3)
    with pytest.warns(UserWarning, match="too few"):
        assert np.isnan(fit.wald_test(np.eye(6)).pvalue)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ t + (1 | id)", KR | {"reml": False}, "Leave out reml=False"),
        ("y ~ t + (1 | id)", KR | CR2, "Leave out one"),
        ("y ~ t + (1 | id)", KR | {"family": NORMAL, "prior": tlmm.Prior()}, "posterior mode"),
        ("y ~ t + (1 | id) + (1 | rater)", CR2 | {"family": NORMAL}, "independent subjects"),
        (
            "y ~ t + (1 | id)",
            {"cov_type": "cr2", "family": ROWS, "algorithm": "mcecm"},
            "algorithm=",
        ),
        ("y ~ t + lone + (1 | id)", CR2, "for 'lone': a single subject"),
        ("y ~ t + lone + (1 | id)", CR3, "for 'lone': a single subject"),
    ],
)
def test_refusals_give_the_way_out(formula, options, message):
    with pytest.raises(tlmm.ModelError, match=message):
        tlmm.fit(formula, DATA.assign(lone=(DATA["id"] == 3) * 1.0), **options)


@pytest.mark.parametrize("cov_type", ["cr2", "cr3"])
@pytest.mark.parametrize(
    "options",
    [{}, {"correlation": tlmm.AR(1, "t")}, {"variance": "t", "weights": "w"}],
    ids=["independent", "AR(1)", "unequal scales"],
)
def test_a_large_subjects_small_space_gives_what_its_whole_space_does(
    monkeypatch, cov_type, options
):
    data = series([280, 280, 300, 30, 290]).assign(w=lambda rows: 1 + rows["t"] % 3)
    model = tlmm.Model("y ~ x + (x | id)", data, tlmm.Normal(), **options)
    within_a_small_space = model.fit(cov_type=cov_type).tidy()
    monkeypatch.setattr(cluster_adjustment, "_SMALL", 300)
    assert_allclose(within_a_small_space, model.fit(cov_type=cov_type).tidy(), rtol=1e-6)


@pytest.mark.parametrize("options", [KR, CR2, CR3], ids=["KR", "CR2", "CR3"])
@pytest.mark.parametrize("name", ["slopes", "AR(1)", "nested", "blocked", "regression"])
def test_a_t_on_each_row_with_infinite_nu_has_the_normal_methods(name, options):
    spec = SPECS[name]
    normal, rows = (
        replace(spec, family=family).model(DATA).fit(**options)
        for family in (NORMAL, tlmm.IndependentT(np.inf))
    )
    assert_allclose(rows.bse, normal.bse, rtol=1e-3)
    assert_allclose(rows.tidy()["df"], normal.tidy()["df"], rtol=0.02)


def test_kenward_roger_with_a_t_on_each_row_equals_the_dense_formula():
    """Sigma is psi Z Z' + s (nu + 3) / (nu + 1) I, and its derivatives are by differences."""
    fit = tlmm.fit(GROWTH, GAPS, ROWS, **KR)
    plain = fit.update(df_method="auto", cov_type="expected")
    X = formulaic.model_matrix("age*Sex", GAPS)[fit.params.index].to_numpy()
    same = GAPS["Subject"].to_numpy()[:, None] == GAPS["Subject"].to_numpy()

    def sigma(psi, scale, kappa):
        return psi * same + scale * (1 + 3 * kappa) / (1 + kappa) * np.eye(len(X))

    at, w = fit._fit.components[:3], fit._fit.estimate.cov_components[:3, :3]
    slopes = [(sigma(*(at + h)) - sigma(*(at - h))) / 2e-6 for h in 1e-6 * np.eye(3)]
    inverse = np.linalg.inv(sigma(*at))
    phi = np.linalg.inv(X.T @ inverse @ X)
    left = inverse - inverse @ X @ phi @ X.T @ inverse
    moved = [slope @ inverse @ X @ phi for slope in slopes]
    excess = sum(w[a, b] * moved[a].T @ left @ moved[b] for a in range(3) for b in range(3))
    assert_allclose(fit.cov_params() - plain.cov_params(), 2 * excess, rtol=1e-3, atol=1e-9)
    assert_allclose(fit.tidy()["df"], plain.tidy()["df"], rtol=1e-3)


def test_the_sandwiches_of_a_t_on_each_row_are_in_order_and_robust():
    wild = GAPS.assign(distance=GAPS["distance"] + 50 * (GAPS.index == 10))
    cr0, cr2, cr3 = (
        tlmm.fit(GROWTH, wild, ROWS, reml=True, cov_type=kind).bse
        for kind in ("sandwich", "cr2", "cr3")
    )
    assert ((cr0 < cr2) & (cr2 < cr3) & (cr3 < 1.2 * cr0)).all()
    assert_allclose(cr2, tlmm.fit(GROWTH, GAPS, ROWS, **CR2).bse, rtol=0.15)
