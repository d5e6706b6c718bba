import hashlib
import io
import tarfile
import threading
import tomllib
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tlmm
from tlmm.datasets import _actg175

MADE_UP = b"""pidnum age treat cd40 cd420 cd496 cd80 cd820
2 30 1 400 410 NA 900 910
1 40 0 0 310 320 800 810
"""


@pytest.fixture(autouse=True)
def offline(tmp_path, monkeypatch):
    monkeypatch.setenv("TLMM_DATA", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(_actg175, "URLS", ())


@pytest.fixture
def tarball(tmp_path):
    with tarfile.open(tmp_path / "package.tar.gz", "w:gz") as archive:
        member = tarfile.TarInfo("speff2trial/data/ACTG175.txt")
        member.size = len(MADE_UP)
        archive.addfile(member, io.BytesIO(MADE_UP))
    return tmp_path / "package.tar.gz"


@pytest.fixture
def served(tarball, monkeypatch):
    with HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tarball.parent)
    ) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        names = ("moved.tar.gz", tarball.name)
        monkeypatch.setattr(
            _actg175, "URLS", [f"http://127.0.0.1:{server.server_port}/{name}" for name in names]
        )
        yield
        server.shutdown()


@pytest.mark.parametrize("name", sorted(set(tlmm.datasets.names()) - {"actg175"}))
def test_each_loads_and_describes_its_columns(name):
    assert all(column in tlmm.datasets.describe(name) for column in tlmm.datasets.load(name))


def test_unknown_name():
    with pytest.raises(tlmm.DataError, match="'orthodont'"):
        tlmm.datasets.load("Orthodont")


def test_actg175_from_a_path(tmp_path, tarball):
    (tmp_path / "table.txt").write_bytes(MADE_UP)
    for path in (tmp_path / "table.txt", tarball):
        data = tlmm.datasets.load("actg175", path=path)
        assert_array_equal(data["cd4"], [np.nan, 310, 320, 400, 410, np.nan])
        assert_array_equal(data["cd8"], [800, 810, np.nan, 900, 910, np.nan])
        assert (
            data["zdv_only"].tolist() == [1, 1, 1, 0, 0, 0]
            and data["week"].tolist() == [0, 20, 96] * 2
        )


def test_actg175_says_where_to_find_it(tmp_path):
    (tmp_path / "other.txt").write_text("a b\n1 2\n")
    for path in (None, tmp_path / "absent.txt", tmp_path / "other.txt"):
        with pytest.raises(tlmm.DataError, match="speff2trial"):
            tlmm.datasets.load("actg175", path=path)


def test_actg175_is_downloaded_once(served, tarball, monkeypatch):
    monkeypatch.setattr(_actg175, "SHA256", hashlib.sha256(MADE_UP).hexdigest())
    first = tlmm.datasets.load("actg175", download=True)
    tarball.unlink()
    assert len(first) == 6 and tlmm.datasets.load("actg175", download=True).equals(first)


def test_actg175_with_the_wrong_checksum_is_not_kept(served, tmp_path):
    with pytest.raises(tlmm.DataError, match="SHA256"):
        tlmm.datasets.load("actg175", download=True)
    assert not list(tmp_path.glob("cache/*"))


@pytest.mark.parametrize("announced", [True, False])
def test_actg175_survives_a_cut_download(served, tarball, tmp_path, monkeypatch, announced):
    monkeypatch.setattr(_actg175, "SHA256", hashlib.sha256(MADE_UP).hexdigest())
    whole = tarball.read_bytes()
    with monkeypatch.context() as cut:
        if announced:
            cut.setattr(
                SimpleHTTPRequestHandler, "copyfile", lambda _, __, to: to.write(whole[:60])
            )
        else:
            tarball.write_bytes(whole[:60])
        with pytest.raises(tlmm.DataError, match="path="):
            tlmm.datasets.load("actg175", download=True)
    assert not list(tmp_path.glob("cache/*"))
    tarball.write_bytes(whole)
    assert len(tlmm.datasets.load("actg175", download=True)) == 6


def test_a_cache_that_cannot_be_written_is_named(served, tarball, monkeypatch):
    monkeypatch.setattr(_actg175, "SHA256", hashlib.sha256(MADE_UP).hexdigest())
    monkeypatch.setenv("TLMM_DATA", str(tarball / "inside a file"))
    with pytest.raises(tlmm.DataError, match="TLMM_DATA"):
        tlmm.datasets.load("actg175", download=True)


def test_a_file_in_another_encoding_is_told_so(tmp_path):
    (tmp_path / "wide.txt").write_text(MADE_UP.decode(), "utf-16")
    with pytest.raises(tlmm.DataError, match="UTF-8"):
        tlmm.datasets.load("actg175", path=tmp_path / "wide.txt")


def test_a_tilde_in_the_cache_folder_is_the_home(served, tmp_path, monkeypatch):
    monkeypatch.setattr(_actg175, "SHA256", hashlib.sha256(MADE_UP).hexdigest())
    for home in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(home, str(tmp_path))
    monkeypatch.setenv("TLMM_DATA", "~/data")
    tlmm.datasets.load("actg175", download=True)
    assert (tmp_path / "data" / "ACTG175.txt").read_bytes() == MADE_UP


def test_the_licence_expression_covers_the_shipped_data():
    root = Path(__file__).parents[1]
    project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    sources = tomllib.loads((root / "datasets/sources.toml").read_text(encoding="utf-8"))
    expressions = {
        "GPL-2 or later": " GPL-2.0-or-later",
        "LGPL-2 or later": "LGPL-2.0-or-later",
        "GPL-2 or GPL-3": "(GPL-2.0-only OR GPL-3.0-only)",
    }
    for name, entry in sources.items():
        if "GPL" in entry["licence"] and name != "actg175":
            assert expressions[entry["licence"]] in project["license"]
    files = {path.name for pattern in project["license-files"] for path in root.glob(pattern)}
    assert files >= {"LICENSE", "GPL-2.0.txt", "GPL-3.0.txt", "LGPL-2.0.txt"}
