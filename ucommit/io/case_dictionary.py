"""Make the network of an instance that is not a case file."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

import relax
from relax import InputError, Network

BASE_MVA = 100.0


def named_network(case: Mapping[str, Any], source: str, labels: Sequence[str]) -> Network:
    """Load MATPOWER's tables under the name of their source, with a name for each generator."""
    try:
        network = relax.load({"baseMVA": BASE_MVA, **case})
    except InputError as error:
        raise InputError(str(error).replace("dictionary", source, 1)) from None
    names = np.array(labels, object)
    return replace(
        network,
        generators=network.generators.replace(label=names, name=names),
        origin=replace(network.origin, source=source),
        notes=tuple(_by_label(note, labels) for note in network.notes),
    )


def _by_label(message: str, labels: Sequence[str]) -> str:
    """Name the units where a message lists the rows of a table that the user never wrote."""

    def named(match: re.Match[str]) -> str:
        return "unit " + ", ".join(labels[int(row) - 1] for row in match[1].split(", "))

    return re.sub(r"(?:mpc\.)?gencost row (\d+(?:, \d+)*)", named, message)


def cost_rows(curves: Sequence[Sequence[float]]) -> list[list[float]]:
    """Return the rows of ``gencost``. Each curve lists the MW and then the $/h of every point."""
    width = max(map(len, curves), default=0)
    return [[1, 0, 0, len(own) // 2, *own, *[0] * (width - len(own))] for own in curves]


def one_bus(
    ranges: Sequence[tuple[float, float]],
    curves: Sequence[Sequence[float]],
    source: str,
    labels: Sequence[str],
) -> Network:
    """Return a network whose units all stand on one bus. Each range is the least and most MW."""
    case = {
        "bus": [[1, 3, 0, 0, 0, 0, 1, 1, 0, 0, 1, 1.1, 0.9]],
        "gen": [[1, 0, 0, 0, 0, 1, BASE_MVA, 1, most, least] for least, most in ranges],
        "branch": [],
        "gencost": cost_rows(curves),
    }
    return named_network(case, source, labels)
