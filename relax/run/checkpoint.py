"""Save a search's best point after each round, so that a run that is killed can go on from it."""

import hashlib
import json
import os
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from relax.arrays import Floats, sum_by
from relax.circuit.corrective_controls import CorrectiveActions
from relax.errors import InputError
from relax.io.text import read_text, write_whole
from relax.network.tables import Table
from relax.results.files import plain_data
from relax.results.folder import make_folder
from relax.run.context import Run

#: The options that change the problem or the search. The others may differ when a run is resumed.
_IDENTITY = (
    "method",
    "cuts",
    "compress",
    "contingencies",
    "penalty",
    "unsecurable",
    "corrective",
    "redispatch_price",
)
#: Rounds are played again while they come to at most so many nodes, summed over their outages.
#: That takes seconds, and leads to exactly the answer of a run that was not stopped.
_REPLAYED_NODES = 2_000_000
#: Under a time limit, those rounds must also have taken at most this share of it.
_REPLAYED_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Saved:
    """An intact state, the actions of its outages, and the rounds that led to it."""

    x: Floats
    actions: CorrectiveActions
    rounds: list[dict[str, Any]]

    def is_quick_to_replay(self, nodes_a_round: int, time_limit: float | None) -> bool:
        """Whether to play its rounds again. A start from its point alone takes another path."""
        seconds = max((own["seconds"] for own in self.rounds), default=0.0)
        has_time = time_limit is None or seconds <= _REPLAYED_SHARE * time_limit
        return has_time and len(self.rounds) * nodes_a_round <= _REPLAYED_NODES


class Checkpoint:
    """A file in a folder, named after the problem, so that no other run can take it for its own."""

    def __init__(self, run: Run, folder: str | os.PathLike[str], controls: int) -> None:
        network = run.network
        self.size = run.circuit.layout.size
        self.controls = controls
        self.notes = run.notes
        options = [run.recorded_options().get(name) for name in _IDENTITY]
        digest = hashlib.sha256(repr((options, network.outages, network.go_rules)).encode())
        for table in vars(network).values():
            for values in table.columns().values() if isinstance(table, Table) else ():
                digest.update(repr(values.tolist()).encode())
        self.path = make_folder(folder) / f"checkpoint-{digest.hexdigest()[:16]}.json"

    def write(self, saved: Saved) -> None:
        """Replace the file, whole or not at all. A failure is noted, and does not end the run."""
        actions = [
            [k, np.flatnonzero(action), action[action != 0]] for k, action in saved.actions.items()
        ]
        data = plain_data({"x": saved.x, "moves": actions, "rounds": saved.rounds})
        try:
            write_whole(self.path, [json.dumps(data)])
        except InputError as error:
            note = f"{error} The run went on without that checkpoint."
            if note not in self.notes:
                self.notes.append(note)

    def read(self) -> Saved | None:
        """Return what an earlier run of the same problem saved, if there was one."""
        if not self.path.exists():
            return None
        text = read_text(self.path)
        try:
            data = json.loads(text)
            actions = {
                int(k): sum_by(np.array(places, int), values, self.controls).reshape(self.controls)
                for k, places, values in data["moves"]
            }
            rounds = [own | {"seconds": float(own["seconds"])} for own in data["rounds"]]
            return Saved(np.array(data["x"], float).reshape(self.size), actions, rounds)
        except (KeyError, RecursionError, TypeError, ValueError) as error:
            raise InputError(
                f"{self.path}: this checkpoint is damaged ({error}). Delete it to start afresh."
            ) from None

    def remove(self) -> None:
        """Delete the file, once there is nothing left to resume."""
        with suppress(OSError):
            self.path.unlink()
