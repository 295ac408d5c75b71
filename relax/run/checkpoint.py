"""A journal of a run's dear steps, so that a run that is stopped need not take them again.

A resumed run starts from the beginning, and looks each such step up by a digest of its inputs. As a
run repeats itself exactly, it ends as the unbroken one does. Each line is JSON with its digest.
"""

from __future__ import annotations

import base64
import hashlib
import json
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

from relax.errors import InputError
from relax.io.text import write_whole
from relax.network.tables import Table
from relax.results.folder import make_folder
from relax.run.context import Run
from relax.run.settings import recorded

#: The settings that no step of the search depends on, and that may differ in a resumed run.
_FREE = ("time_limit", "bound", "target_gap", "delta_range", "proof", "engine")
_HEADER = b'{"checkpoint": 2}\n'
_DIGITS = 32

_T = TypeVar("_T")


class Checkpoint:
    """This one remembers nothing."""

    def remembered(
        self,
        inputs: Sequence[Any],
        compute: Callable[[], _T],
        kinds: Sequence[type[Any]] = (),
        is_dear: Callable[[_T], bool] = bool,
    ) -> _T:
        """Return what a step gave for the same inputs before, or else take it now.

        Args:
            kinds: The dataclasses that its answer is made of.
            is_dear: Says whether an answer is worth saving.
        """
        return compute()

    def reached(self, number: int) -> None:
        """Hear that a round has ended."""

    def remove(self) -> None:
        """Forget everything, once there is nothing left to resume."""


NO_CHECKPOINT = Checkpoint()


class Journal(Checkpoint):
    """A file in a folder, named after the problem, so that no other run can take it for its own."""

    def __init__(self, run: Run, folder: str | os.PathLike[str]) -> None:
        self._run = run
        self._places: dict[str, int] = {}
        self._rounds = 0
        self._end = 0
        self._has_failed = False
        directory = make_folder(folder)
        self.path = directory / f"checkpoint-{_identity(run)}.jsonl"
        for older in directory.glob(f"checkpoint-{'[0-9a-f]' * 16}.json"):
            run.notes.append(
                f"{older.name} is a checkpoint of an earlier release, and is not used."
            )
        if self.path.exists():
            self._read_index()
        if self._rounds:
            run.notes.append(f"Resumed from a checkpoint, after round {self._rounds}.")

    def remembered(
        self,
        inputs: Sequence[Any],
        compute: Callable[[], _T],
        kinds: Sequence[type[Any]] = (),
        is_dear: Callable[[_T], bool] = bool,
    ) -> _T:
        """See :class:`Checkpoint`."""
        key = _digest(json.dumps(_encoded(inputs)).encode())
        if key in self._places:
            with suppress(OSError, ValueError), self.path.open("rb") as file:
                file.seek(self._places[key])
                if (entry := _entry(file.readline())).get("step") == key:
                    return _decoded(entry["answer"], {kind.__name__: kind for kind in kinds})
        answer = compute()
        # A step that the clock has cut short is not the one that an unbroken run takes.
        if is_dear(answer) and self._run.clock.remaining > 0:
            self._append({"step": key, "answer": _encoded(answer)})
        return answer

    def reached(self, number: int) -> None:
        """See :class:`Checkpoint`."""
        if number > self._rounds and self._run.clock.remaining > 0:
            self._rounds = number
            self._append({"round": number})

    def remove(self) -> None:
        """Delete the file."""
        with suppress(OSError):
            self.path.unlink()

    def _read_index(self) -> None:
        """Find each step. A last line that a killed run left unfinished is written over."""
        number = 1
        try:
            with self.path.open("rb") as file:
                if file.readline() != _HEADER:
                    raise ValueError("it does not start as a checkpoint does")
                self._end = len(_HEADER)
                while (line := file.readline()).endswith(b"\n"):
                    number += 1
                    entry = _entry(line)
                    self._rounds = entry.get("round", self._rounds)
                    self._places[entry.get("step", "")] = self._end
                    self._end += len(line)
        except (OSError, ValueError) as error:
            raise InputError(
                f"{self.path}, line {number}: this checkpoint is damaged ({error}). Delete it to "
                "start afresh."
            ) from None

    def _append(self, entry: dict[str, Any]) -> None:
        """Add a line. A failure is noted, and does not end the run."""
        if self._has_failed:
            return
        text = json.dumps(entry).encode()
        line = b'["%s", %s]\n' % (_digest(text).encode(), text)
        try:
            if not self._end:
                write_whole(self.path, _HEADER)
                self._end = len(_HEADER)
            with self.path.open("r+b") as file:
                file.truncate(self._end)
                file.seek(self._end)
                file.write(line)
            self._end += len(line)
        except (InputError, OSError) as error:
            cause = error if isinstance(error, InputError) else f"{self.path}: {error.strerror}."
            self._run.notes.append(f"{cause} The run went on without that checkpoint.")
            self._has_failed = True


def _identity(run: Run) -> str:
    network = run.network
    settings = {name: value for name, value in recorded(run.settings).items() if name not in _FREE}
    outages = run.recorded_options().get("contingencies")
    digest = hashlib.sha256(repr((settings, outages, network.outages, network.go_rules)).encode())
    for table in vars(network).values():
        for values in table.columns().values() if isinstance(table, Table) else ():
            digest.update(repr(values.tolist()).encode())
    return digest.hexdigest()[:16]


def _digest(text: bytes) -> str:
    return hashlib.sha256(text).hexdigest()[:_DIGITS]


def _entry(line: bytes) -> dict[str, Any]:
    """Return the object of a line, which follows its digest."""
    text = line[_DIGITS + 5 : -2]
    if _digest(text).encode() != line[2 : _DIGITS + 2]:
        raise ValueError("a line does not match its digest")
    return json.loads(text)


def _encoded(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        data = base64.b64encode(value.tobytes()).decode()
        return {"array": data, "type": value.dtype.str, "shape": value.shape}
    if is_dataclass(value):
        parts = {field.name: _encoded(getattr(value, field.name)) for field in fields(value)}
        return {"kind": type(value).__name__, "fields": parts}
    if isinstance(value, Mapping):
        return {"items": [_encoded(item) for item in value.items()]}
    if isinstance(value, list | tuple):
        return [_encoded(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decoded(data: Any, kinds: Mapping[str, type[Any]]) -> Any:
    if isinstance(data, list):
        return [_decoded(item, kinds) for item in data]
    if not isinstance(data, dict):
        return data
    if "array" in data:
        flat = np.frombuffer(base64.b64decode(data["array"]), data["type"])
        return flat.reshape(data["shape"]).copy()
    if "kind" in data:
        return kinds[data["kind"]](**{k: _decoded(v, kinds) for k, v in data["fields"].items()})
    return dict(_decoded(data["items"], kinds))
