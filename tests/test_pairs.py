"""A sample of the models in `pairs`. `benchmarks/feature_pairs.py` tries them all."""

from unittest import mock

import numpy as np
import pytest

import tlmm
from tests import pairs

SAMPLE = [
    {"family": "normal", "correlation": "AR by arm", "variance": "formula", "inference": "cr2"},
    {"family": "t", "random": "slope", "responses": "two", "missing": "responses"},
    {"family": "t by arm", "variance": "by arm", "reml": "yes", "inference": "sandwich"},
    {"family": "t rows", "censoring": "below", "variance": "weights", "missing": "covariate"},
    {"family": "slash", "random": "none", "correlation": "compound", "inference": "observed"},
    {"family": "normal", "random": "crossed", "variance": "weights", "inference": "kenward-roger"},
    {"family": "skew t", "random": "nested", "correlation": "AR", "missing": "responses"},
    {"family": "skew t rows", "random": "crossed", "censoring": "below", "reml": "yes"},
    {"family": "default", "random": "slope", "missing": "covariate"},
    {"family": "default", "random": "crossed", "variance": "by arm"},
    {"family": "default", "random": "none", "correlation": "unstructured", "missing": "responses"},
    {"family": "default", "random": "smooth", "censoring": "below"},
]


@pytest.mark.parametrize("number", range(len(SAMPLE)))
def test_every_method_answers_and_the_same_model_gives_the_same_intervals(number):
    found, warned = pairs.faults(SAMPLE[number], seed=number)
    assert not pairs.is_in_doubt(warned)
    assert found == []


def test_a_crash_and_a_silent_nan_are_found():
    calls = {"one": lambda: 1 / 0, "two": lambda: {"se": [np.nan]}, "three": lambda: 1}
    found = [fault.split()[:2] for fault in pairs.faults_of_calls(calls, warned="")]
    assert found == [["one", "crashed:"], ["two", "gave"]]


def test_a_refusal_is_a_fault_unless_it_is_due():
    def refuse():
        raise tlmm.ModelError("No.")

    found = pairs.faults_of_calls({"one": refuse, "two": refuse}, warned="", refused={"two"})
    assert list(found) == ["one was refused: No."]


def test_a_model_is_refused_only_for_a_recorded_reason():
    assert not pairs.is_offered({"family": "skew t", "censoring": "below"})
    with mock.patch("tlmm.fit", side_effect=tlmm.ModelError("No.")), pytest.raises(ValueError):
        pairs.is_offered({})


def test_a_restart_changes_nothing_where_the_errors_matrix_is_all_but_singular():
    case = {"family": "normal", "variance": "weights", "correlation": "unstructured", "reml": "yes"}
    case |= {"random": "independent", "inference": "observed"}
    data = pairs.data_of(case, 41)
    fit, _ = pairs.fitted(case, data)
    again, _ = pairs.fitted(case, data, start=fit)
    np.testing.assert_allclose(again.bse, fit.bse, rtol=1e-4)
