"""tlmm leaves its process as it found it, and serves editors and type checkers."""

import inspect
import threading
import typing
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import tlmm
from tests.support import GROWTH, said
from tlmm import errors, option_types
from tlmm.algorithms import search
from tlmm.likelihood.integrated import approximation, nodes
from tlmm.linalg import threads
from tlmm.numerics.parallel import in_parallel


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_warnings_are_held_back_in_one_thread_only():
    def warn_from_another_thread():
        with errors.held_back() as held:
            errors.warn("Mine.")
            thread = threading.Thread(target=errors.warn, args=["Theirs."])
            thread.start()
            thread.join()
        return held

    assert said(warn_from_another_thread) == (["Mine."], "Theirs.")


def test_tlmm_never_sets_a_filter_of_warnings(orthodont):
    def note_the_caller(*arguments, **options):
        callers.append(inspect.currentframe().f_back.f_globals["__name__"])
        return original(*arguments, **options)

    callers, original = [], warnings.catch_warnings
    with mock.patch("warnings.catch_warnings", note_the_caller):
        fit = tlmm.fit("log(distance) ~ C(age) + (1 | Subject)", orthodont)
        fit.marginal_means("age", letters=True)
        tlmm.lrt(fit, fit.update(". ~ . + Sex"))
        with warnings.catch_warnings():
            pass
    assert __name__ in callers and not [name for name in callers if name.startswith("tlmm")]


def test_blas_has_one_thread_during_a_fit_and_its_own_number_after(orthodont):
    def maximise(*arguments):
        seen.append(blas_threads())
        with threads.threads_for(10_000):
            in_large.append(blas_threads())
        return original(*arguments)

    seen, in_large, original = [], [], search.maximise
    with threadpool_limits(2):
        before = blas_threads()
        with mock.patch.object(search, "maximise", maximise):
            tlmm.fit(GROWTH, orthodont, tlmm.Normal())
        assert (seen, in_large) == ([{1}], [before])
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda _: tlmm.fit(GROWTH, orthodont, tlmm.Normal()), range(6)))
        with pytest.raises(tlmm.DataError):
            tlmm.fit("nothing ~ age", orthodont)
        assert blas_threads() == before


@pytest.mark.parametrize("formula", [GROWTH, "distance ~ age + (1 | Sex/Subject)"])
def test_a_fit_does_not_depend_on_the_number_of_threads(orthodont, formula, monkeypatch):
    def fit(n_threads):
        spy = mock.patch.object(threads, "ThreadPoolExecutor", wraps=ThreadPoolExecutor)
        with threadpool_limits(n_threads), spy as pool:
            fit = tlmm.fit(formula, orthodont, tlmm.IndependentT())
            return [fit.llf, *fit.params, *fit.bse], pool.called

    monkeypatch.setattr(nodes, "_BATCH", 1000)
    monkeypatch.setattr(approximation, "_BATCH", 128)
    (alone, was_shared), (together, is_shared) = fit(1), fit(2)
    assert (was_shared, is_shared) == (False, True)
    assert alone == together


def test_a_worker_keeps_its_passes_to_its_own_thread():
    @threads.on_one_thread
    def used(_):
        return set(threads.in_threads(lambda _: threading.get_ident(), range(20)))

    with threadpool_limits(2):
        assert threading.get_ident() not in used(None)
        assert in_parallel(used, [None], None, False, "") == [{threading.get_ident()}]


def test_every_member_of_a_fit_can_be_read(t_fit, normal_fit):
    planned = normal_fit.update(variance_by=None).model.evaluate([16, 1, 1, 0], np.eye(2), 1)
    for fit in (t_fit, normal_fit, planned):
        assert "params" in dict(inspect.getmembers(fit))


def test_a_subjects_effects_have_its_weight(t_fit, normal_fit):
    weights = t_fit.random_weights["Subject"]
    np.testing.assert_allclose(weights["age"], t_fit.diagnostics()["tau"][weights.index])
    assert (normal_fit.random_weights["Subject"] == 1).all(axis=None)


@pytest.mark.parametrize(
    ("option", "annotation"),
    [
        ("cov_type", option_types.CovType),
        ("df_method", option_types.DfMethod),
        ("random_structure", option_types.RandomStructure),
        ("response_structure", option_types.ResponseStructure),
    ],
)
def test_an_options_type_lists_the_values_that_it_takes(orthodont, option, annotation):
    assert typing.get_type_hints(tlmm.fit)[option] == annotation
    with pytest.raises(tlmm.ModelError, match="is not valid") as refusal:
        tlmm.fit(GROWTH, orthodont, **{option: "nonsense"})
    listed = set(str(refusal.value).partition("one of")[2].split("'")[1::2])
    assert listed | {"auto"} == set(typing.get_args(annotation)) | {"auto"}
