"""Fetching public cases, from a server on this machine."""

import hashlib
import socket
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import pytest
from typer.testing import CliRunner

import relax
import ucommit
from relax import InputError
from relax.cli.main import app
from relax.io import public_data
from tests.grids import DEMO_TEXT

FILES = {"toy/grid.m": DEMO_TEXT, "toy/LICENSE.md": "Free to use.", "other/LICENSE": "Also free."}


class Handler(SimpleHTTPRequestHandler):
    """Refuses as many requests as there are files named ``busy*`` in its folder."""

    def do_GET(self):
        for mark in Path(self.directory).glob("busy*"):
            mark.unlink()
            return self.send_error(429)
        return super().do_GET()


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    rows = ["name,repository,commit,path,sha256"]
    for name, text in FILES.items():
        (path := tmp_path / "server/lab/cases/abc123/src" / name).parent.mkdir(0o777, True, True)
        path.write_bytes(text.encode())
        rows.append(
            f"{name},lab/cases,abc123,src/{name},{hashlib.sha256(text.encode()).hexdigest()}"
        )
    (tmp_path / "registry.csv").write_text("\n".join(rows))
    monkeypatch.setattr(public_data, "_REGISTRY", tmp_path / "registry.csv")
    monkeypatch.setenv("RELAX_DATA", str(tmp_path / "cache"))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.delenv("RELAX_TEST_DATA", raising=False)
    handler = partial(Handler, directory=tmp_path / "server")
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_fetched_case_is_found_by_its_name_and_is_not_fetched_again(mirror, tmp_path):
    with pytest.raises(InputError, match="Run `relax data fetch toy`"):
        relax.load("data:toy/grid.m")
    ran = CliRunner().invoke(app, ["data", "fetch", "toy", "--mirror", mirror])
    assert "toy/LICENSE.md, from lab/cases" in ran.stdout
    assert relax.load("data:toy/grid.m").origin.sha256 == relax.load("demo").origin.sha256
    assert ucommit.load("data:toy/grid.m").hours == 24
    listed = CliRunner().invoke(app, ["data", "list"]).stdout
    assert "2 of  2" in listed
    assert "0 of  1" in listed
    names = []
    relax.fetch_data(mirror=mirror, callback=lambda done, total, name: names.append(name))
    assert names == ["other/LICENSE"]


def test_a_file_that_is_wrong_or_absent_on_the_server_is_not_kept(mirror, tmp_path):
    published = tmp_path / "server/lab/cases/abc123/src/toy/grid.m"
    published.write_text("something else")
    with pytest.raises(InputError, match=r"grid\.m: it is not the published file"):
        relax.fetch_data(["toy"], mirror=mirror)
    published.unlink()
    with pytest.raises(InputError, match=r"cannot be downloaded.*404"):
        relax.fetch_data(["toy"], mirror=mirror)
    assert not [own for own in (tmp_path / "cache").rglob("*") if own.is_file()]


def test_a_file_that_the_user_has_changed_is_left_alone(mirror):
    path = relax.fetch_data(["toy"], mirror=mirror) / "toy/grid.m"
    path.write_text("my own edit")
    with pytest.raises(InputError, match=r"toy/grid\.m is not the published file"):
        relax.fetch_data(["toy"], mirror=mirror)
    assert path.read_text() == "my own edit"


def test_the_folder_of_test_data_comes_first_and_a_wrong_name_gets_a_hint(
    mirror, monkeypatch, tmp_path
):
    monkeypatch.setenv("RELAX_TEST_DATA", str(tmp_path / "server/lab/cases/abc123/src"))
    assert "server" in relax.data_path("toy/grid.m").parts
    with pytest.raises(InputError, match=r"Did you mean 'toy/grid\.m'"):
        relax.load("data:toy/gird.m")


def test_every_group_of_the_real_registry_has_a_licence_and_pinned_files():
    files = public_data.public_files()
    assert {own.group for own in files if own.is_licence} | {"go-final"} == {
        own.group for own in files
    }
    assert {(len(own.commit), len(own.sha256)) for own in files} == {(40, 64)}


def test_a_busy_server_is_asked_again_and_the_files_are_as_readable_as_any(mirror, tmp_path):
    (tmp_path / "server/busy").touch()
    path = relax.fetch_data(["toy"], mirror=mirror) / "toy/grid.m"
    assert not (tmp_path / "server/busy").exists()
    assert path.read_text() == DEMO_TEXT
    assert path.stat().st_mode == (tmp_path / "registry.csv").stat().st_mode


def test_no_network_is_one_plain_sentence(mirror):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"http://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(
            InputError, match=r"grid\.m: cannot be downloaded: the server cannot be"
        ):
            relax.fetch_data(["toy"], mirror=address)
    with pytest.raises(InputError, match="not an http or https address"):
        relax.fetch_data(["toy"], mirror="nonsense")


def test_no_two_names_differ_in_letter_case_alone():
    names = [own.name for own in public_data.public_files()]
    assert len({name.lower() for name in names}) == len(names)
    assert {*public_data._RENAMED.values(), *public_data._SUPERSEDED.values()} <= set(names)


def test_an_earlier_name_finds_its_own_file(mirror, monkeypatch):
    monkeypatch.setattr(public_data, "_RENAMED", {"toy/OLD.M": "toy/grid.m"})
    folder = relax.fetch_data(["toy"], mirror=mirror)
    (folder / "toy/OLD.M").write_text("another case, whose name a disk takes for the same")
    assert relax.data_path("toy/OLD.M").read_text() == DEMO_TEXT
    (folder / "toy/grid.m").replace(folder / "toy/OLD.M")
    assert relax.data_path("toy/OLD.M").read_text() == DEMO_TEXT


def test_a_revision_that_was_fetched_under_the_wrong_name_moves_to_its_own(mirror, monkeypatch):
    monkeypatch.setattr(public_data, "_SUPERSEDED", {"toy/grid.m": "toy/LICENSE.md"})
    folder = relax.fetch_data(["toy"], mirror=mirror)
    (folder / "toy/LICENSE.md").replace(folder / "toy/grid.m")
    names = []
    relax.fetch_data(["toy"], mirror=mirror, callback=lambda done, total, name: names.append(name))
    assert names == ["toy/grid.m"]
    assert (folder / "toy/grid.m").read_text() == DEMO_TEXT
    assert (folder / "toy/LICENSE.md").read_text() == FILES["toy/LICENSE.md"]


@pytest.mark.external
def test_the_cases_that_are_tested_are_those_that_users_fetch(data):
    cases = [own for own in public_data.public_files() if not own.is_licence]
    tested = [own for own in cases if (data / own.name).is_file()]
    assert tested
    for own in tested:
        content = (data / own.name).read_bytes()
        # A copy may have lost the blank lines at its end.
        copies = {hashlib.sha256(content + b"\n" * lost).hexdigest() for lost in range(3)}
        assert own.sha256 in copies, own.name


def test_a_repository_without_a_licence_is_not_put_under_anothers(monkeypatch, tmp_path):
    monkeypatch.setattr(public_data, "fetch_data", lambda *groups, **options: tmp_path)
    said = CliRunner().invoke(app, ["data", "fetch", "go"]).stdout
    assert "do not cover go/bus2: GOCompetition/Evaluation states no licence" in said
    said = CliRunner().invoke(app, ["data", "fetch", "go-final"]).stdout
    assert "The licence of go-final is unconfirmed" in said
    assert "terms" not in said
