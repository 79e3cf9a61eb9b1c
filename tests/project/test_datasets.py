"""The loaders, against a server on loopback and against the real files."""

import hashlib
import http.server
import threading
from functools import partial

import pytest

from pymc_retel import datasets

CONTENT = b"state,mi_1979\nNowhere,1\n"


@pytest.fixture
def server(tmp_path, monkeypatch):
    (tmp_path / "income.csv").write_bytes(CONTENT)
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        source = datasets._Download("income.csv", hashlib.sha256(CONTENT).hexdigest())
        monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(datasets, "_INCOME", source)
        monkeypatch.setattr(datasets.pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.delenv("PYMC_RETEL_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield server
        server.shutdown()


def stop(server):
    server.shutdown()
    server.server_close()


def test_a_download_is_cached(server):
    assert datasets.income()["state"].tolist() == ["Nowhere"]
    stop(server)
    assert datasets.income()["state"].tolist() == ["Nowhere"]


def test_offline_the_error_says_what_to_do(server):
    stop(server)
    with pytest.raises(ConnectionError, match="PYMC_RETEL_DATA"):
        datasets.income()


def test_a_changed_file_is_refused(server, tmp_path, monkeypatch):
    (tmp_path / "income.csv").write_bytes(CONTENT + b"Elsewhere,2\n")
    with pytest.raises(ValueError, match="SHA256"):
        datasets.income()
    monkeypatch.setenv("PYMC_RETEL_DATA", str(tmp_path))
    with pytest.raises(ValueError, match="SHA-256"):
        datasets.income()
    with pytest.raises(FileNotFoundError, match="has no egypt"):
        datasets.lifespan()


@pytest.mark.data
def test_the_real_files():
    assert datasets.income().set_index("state").loc["Alaska", "mi_1989"] == 48411
    assert datasets.lifespan()["sex"].value_counts().to_dict() == {"male": 82, "female": 59}
