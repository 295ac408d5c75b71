"""Every table of a case."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from relax.network import tables
from relax.network.conventions import Conventions
from relax.network.corrective import Corrective
from relax.network.interfaces import Interfaces
from relax.network.outages import Assembly, Outage


@dataclass(frozen=True)
class Origin:
    """Where a network came from: its file or name, that file's SHA-256, and the edits since."""

    source: str = "network"
    sha256: str | None = None
    load_scale: float = 1.0
    rating_scale: float = 1.0
    edits: tuple[str, ...] = ()
    #: How long reading took.
    seconds: float = 0.0
    #: The files that were read, which no output may replace.
    files: tuple[Path, ...] = ()
    #: The edits that the command line can make, with their arguments, so that a check can redo
    #: them.
    case_options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    #: It began as an empty network, and not as a file.
    is_built: bool = False
    #: Every edit so far, each with the name of its method and its arguments.
    calls: tuple[Mapping[str, Any], ...] = field(default=(), hash=False)
    #: It was read from a network that a result saved, and not from ``source``.
    is_saved: bool = False

    @property
    def is_a_file(self) -> bool:
        """Whether reading its source again gives the same network, but for its scales."""
        return bool(self.files) and not (self.edits or self.is_saved)


@dataclass(frozen=True, eq=False, repr=False)
class NetworkData:
    """The fields of :class:`relax.Network`, which adds their validation and the edits."""

    base_mva: float
    buses: tables.Buses
    generators: tables.Generators
    branches: tables.Branches
    shunts: tables.SwitchedShunts = field(default_factory=tables.SwitchedShunts.of)
    dc_lines: tables.DcLines = field(default_factory=tables.DcLines.of)
    dc_buses: tables.DcBuses = field(default_factory=tables.DcBuses.of)
    dc_branches: tables.DcBranches = field(default_factory=tables.DcBranches.of)
    dc_generators: tables.DcGenerators = field(default_factory=tables.DcGenerators.of)
    converters: tables.Converters = field(default_factory=tables.Converters.of)
    taps: tables.Taps = field(default_factory=tables.Taps.of)
    corrective: Corrective = field(default_factory=Corrective)
    outages: tuple[Outage, ...] | None = None
    go_rules: bool = False
    notes: tuple[str, ...] = ()
    origin: Origin = Origin()
    interfaces: Interfaces = field(default_factory=Interfaces.of)
    conventions: Conventions = field(default_factory=Conventions)
    assemblies: tuple[Assembly, ...] = ()
