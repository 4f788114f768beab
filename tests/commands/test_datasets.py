import hashlib
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pooch
import pytest

import kpwidgets as kp
from kpwidgets import datasets


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A catalogue of one file, on a loopback server."""
    file = tmp_path / "site/owner/repo/abc/a file.fits"
    file.parent.mkdir(parents=True)
    file.write_bytes(b"content")
    checksum = "sha256:" + hashlib.sha256(b"content").hexdigest()
    entry = {
        "repository": "owner/repo",
        "commit": "abc",
        "files": [["s/a.fits", file.name, checksum]],
    }
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        monkeypatch.setattr(datasets, "_BASE_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(datasets, "catalogue", lambda: {"one": entry})
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setenv("KPWIDGETS_DATA", str(tmp_path / "local"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield file
        server.shutdown()


def test_a_download_is_cached(served):
    (path,) = datasets.fetch("one")
    served.unlink()
    assert datasets.fetch("one") == [path]
    assert path.read_bytes() == b"content"


def test_a_wrong_hash_is_refused(served):
    served.write_bytes(b"tampered")
    with pytest.raises(kp.InputError, match="hash is wrong"):
        datasets.fetch("one")


def test_the_local_folder_comes_first(served, tmp_path):
    local = tmp_path / "local/s/a.fits"
    local.parent.mkdir(parents=True)
    served.rename(local)
    assert datasets.fetch("one") == [local]


def test_a_git_blob_hash_is_checked(served, tmp_path):
    # What `git hash-object` prints for "hello world" and a newline.
    entry = datasets.catalogue()["one"]
    entry["files"][0][2] = "git-blob:3b18e512dba79e4c8300dd08aeb37f8e728b8dad"
    with pytest.raises(kp.InputError, match="hash is wrong"):
        datasets.fetch("one")
    assert not list((tmp_path / "cache/s").iterdir())
    served.write_bytes(b"hello world\n")
    (path,) = datasets.fetch("one")
    path.write_bytes(b"damaged in the cache")
    assert datasets.fetch("one")[0].read_bytes() == b"hello world\n"


def test_an_unknown_name_lists_the_known():
    with pytest.raises(kp.InputError, match="hd142527"):
        datasets.fetch("vega")
