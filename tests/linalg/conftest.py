import pytest

from tlmm.linalg import crossed, pattern


@pytest.fixture(autouse=True, params=["dense", "pattern", "sparse", "sparse, in batches"])
def storage(request, monkeypatch):
    """Take the tests' small designs down the paths of large ones too."""
    if request.param != "dense":
        monkeypatch.setattr(crossed, "_SMALL", 0)
        monkeypatch.setattr(pattern.Pattern, "pays", request.param == "pattern")
    if request.param == "sparse, in batches":
        monkeypatch.setattr(crossed, "_BATCH", 500)
