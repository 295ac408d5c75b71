"""Save a search's best point after each round, so that a run that is killed can go on from it."""

import hashlib
import json
import os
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


@dataclass(frozen=True, eq=False)
class Saved:
    """An intact state, the actions of its outages, and the rounds that led to it."""

    x: Floats
    actions: CorrectiveActions
    rounds: list[dict[str, Any]]


class Checkpoint:
    """A file in a folder, named after the problem, so that no other run can take it for its own."""

    def __init__(self, run: Run, folder: str | os.PathLike[str], controls: int) -> None:
        network = run.network
        self.size = run.circuit.layout.size
        self.controls = controls
        options = [run.recorded_options().get(name) for name in _IDENTITY]
        digest = hashlib.sha256(repr((options, network.outages, network.go_rules)).encode())
        for table in vars(network).values():
            for values in table.columns().values() if isinstance(table, Table) else ():
                digest.update(repr(values.tolist()).encode())
        self.path = make_folder(folder) / f"checkpoint-{digest.hexdigest()[:16]}.json"

    def write(self, saved: Saved) -> None:
        """Replace the file, whole or not at all."""
        actions = [
            [k, np.flatnonzero(action), action[action != 0]] for k, action in saved.actions.items()
        ]
        data = plain_data({"x": saved.x, "moves": actions, "rounds": saved.rounds})
        write_whole(self.path, [json.dumps(data)])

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
            return Saved(
                np.array(data["x"], float).reshape(self.size), actions, list(data["rounds"])
            )
        except (KeyError, RecursionError, TypeError, ValueError) as error:
            raise InputError(
                f"{self.path}: this checkpoint is damaged ({error}). Delete it to start afresh."
            ) from None

    def remove(self) -> None:
        """Delete the file, once there is nothing left to resume."""
        self.path.unlink(missing_ok=True)
