import os

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

import tlmm
from tests.support import AS_PUBLISHED, GROWTH, creatinine_logs

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def orthodont():
    return tlmm.datasets.load("orthodont")


@pytest.fixture
def sleep():
    return tlmm.datasets.load("sleepstudy")


@pytest.fixture
def creatinine():
    return creatinine_logs()


@pytest.fixture(scope="session")
def t_fit():
    """The main model of Pinheiro, Liu and Wu (2001)."""
    data = tlmm.datasets.load("orthodont")
    return tlmm.fit(GROWTH, data, tlmm.StudentT(by="Sex"), variance_by="Sex", **AS_PUBLISHED)


@pytest.fixture(scope="session")
def normal_fit():
    data = tlmm.datasets.load("orthodont")
    return tlmm.fit(GROWTH, data, tlmm.Normal(), variance_by="Sex", **AS_PUBLISHED)
