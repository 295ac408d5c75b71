"""Public test cases, which are downloaded from their own repositories into the user's cache."""

from __future__ import annotations

import csv
import hashlib
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from relax.errors import InputError, listing, require_choice, suggestion
from relax.io.download import download

PREFIX = "data:"
#: Serves a file of a repository at a commit, under ``repository/commit/path``.
_SERVER = "https://raw.githubusercontent.com"
_REGISTRY = Path(__file__).with_suffix(".csv")
#: Names of release 0.2.0 that differ from another only in letter case, which some disks ignore.
_RENAMED = {
    "powsybl/IEEE_118_Bus.RAW": "powsybl/IEEE_118_Bus_illinois.RAW",
    "powsybl/IEEE_24_bus.RAW": "powsybl/IEEE_24_bus_illinois.RAW",
    "powsybl/IEEE_30_bus.RAW": "powsybl/IEEE_30_bus_illinois.RAW",
    "powsybl/IEEE_57_bus.RAW": "powsybl/IEEE_57_bus_illinois.RAW",
    "powsybl/two_area_case.RAW": "powsybl/two_area_case.raw",
}
#: Names under which release 0.2.0 fetched the wrong revision, and what that revision is called now.
_SUPERSEDED = {"scopf/case67_acdc_scopf.m": "scopf/case67_acdc_scopf_later.m"}


@dataclass(frozen=True)
class PublicFile:
    """One file: its name here, where it is published, and the SHA-256 of its content."""

    name: str
    repository: str
    commit: str
    path: str
    sha256: str

    @property
    def group(self) -> str:
        """The folder that it is fetched with."""
        return self.name.partition("/")[0]

    @property
    def is_licence(self) -> bool:
        """Whether it gives the terms on which its folder may be used."""
        return Path(self.name).name.startswith("LICENSE")


def public_files() -> list[PublicFile]:
    """Return every file that can be fetched."""
    with _REGISTRY.open(encoding="utf-8", newline="") as file:
        return [PublicFile(**row) for row in csv.DictReader(file)]


def cache_folder() -> Path:
    """Return where fetched files are kept: ``RELAX_DATA``, or else the user's cache."""
    from platformdirs import user_cache_dir

    return Path(os.environ.get("RELAX_DATA") or user_cache_dir("acdc-relax")).expanduser()


def data_path(name: str) -> Path:
    """Return the file or the folder of a public case, such as ``"go/bus500"``.

    It is looked for under ``RELAX_TEST_DATA`` if that is set, and then in the cache.

    Raises:
        InputError: It has not been fetched, or there is no such case.
    """
    name = name.removeprefix(PREFIX).replace("\\", "/").strip("/")
    if (given := os.environ.get("RELAX_TEST_DATA")) and (Path(given) / name).exists():
        return Path(given) / name
    every = public_files()
    if name in _RENAMED:
        return _renamed(name, every)
    files = [own for own in every if f"{own.name}/".startswith(f"{name}/")]
    if not files:
        names = {str(part) for own in every for part in (own.name, Path(own.name).parent)}
        raise InputError(f"{PREFIX}{name}: there is no such public case.{suggestion(name, names)}")
    folder = cache_folder()
    if not all((folder / own.name).is_file() for own in files):
        raise InputError(
            f"{PREFIX}{name}: it has not been downloaded. Run `relax data fetch {files[0].group}`."
        )
    return folder / name


def _renamed(name: str, every: list[PublicFile]) -> Path:
    """Return a file under its earlier name if that holds it, and else under its present one."""
    [file] = [own for own in every if own.name == _RENAMED[name]]
    earlier = cache_folder() / name
    return data_path(file.name) if _differs(earlier, file) else earlier


def fetch_data(
    groups: Sequence[str] = (),
    *,
    mirror: str | None = None,
    callback: Callable[[int, int, str], None] | None = None,
) -> Path:
    """Download public cases with their licences, and return the folder that holds them.

    Each file is taken at a pinned commit and must match its checksum. One that is there already is
    not downloaded again.

    Args:
        groups: Some of the folders, such as ``["go", "scopf"]``. By default, all of them.
        mirror: The address of a server that has each file under ``repository/commit/path``.
        callback: Is told, before each download, how many are done, how many there are, and its
            name.

    Raises:
        InputError: A file cannot be downloaded, is not the published one, or has been changed here.
    """
    every = public_files()
    groups = [groups] if isinstance(groups, str) else groups
    for group in groups:
        require_choice("The group", group, tuple(dict.fromkeys(own.group for own in every)))
    folder = cache_folder()
    wanted = [own for own in every if own.group in groups or not groups]
    _move_superseded(folder, wanted)
    missing = [own for own in wanted if not os.path.lexists(folder / own.name)]
    present = [own for own in wanted if own not in missing]
    if changed := [own.name for own in present if _differs(folder / own.name, own)]:
        raise InputError(
            f"{folder}: {listing(changed)} is not the published file, and will not be replaced. "
            "Move it away to fetch it again."
        )
    for done, file in enumerate(missing):
        if callback:
            callback(done, len(missing), file.name)
        address = f"{(mirror or _SERVER).rstrip('/')}/{file.repository}/{file.commit}/{file.path}"
        download(address, file.sha256, folder / file.name)
    return folder


def _move_superseded(folder: Path, wanted: list[PublicFile]) -> None:
    """Give its present name to each file that an earlier release fetched under another's."""
    files = {own.name: own for own in wanted}
    for earlier, present in _SUPERSEDED.items():
        is_vacant = present in files and not os.path.lexists(folder / present)
        if is_vacant and not _differs(folder / earlier, files[present]):
            (folder / earlier).rename(folder / present)


def _differs(path: Path, file: PublicFile) -> bool:
    return not path.is_file() or hashlib.sha256(path.read_bytes()).hexdigest() != file.sha256
