"""Apply to a case the command line's options that a result was made with."""

from collections.abc import Mapping
from typing import Any

from relax.errors import InputError
from relax.io.cases import load
from relax.network.edit_log import replayed
from relax.network.model import Network

_VARIED_TAPS = "taps made variable"
_SPLIT_POLES = "poles split"


def with_case_options(network: Network, provenance: Mapping[str, Any], notes: list[str]) -> Network:
    """Redo each recorded edit that the network has not had, such as a dc grid or variable taps."""
    recorded = provenance.get("case_options", _from_edits(provenance))
    if not isinstance(recorded, dict):
        raise InputError("The case options in the result's provenance cannot be read.")
    origin = network.origin
    wanted = {name: value for name, value in recorded.items() if name not in origin.case_options}
    is_as_read = origin.is_a_file
    if "snapshot" in wanted and is_as_read:
        network = load(origin.source, snapshot=wanted["snapshot"])
        network = replayed(network, origin.calls)
        notes.append(f"The result's snapshot, {wanted['snapshot']}, was read.")
    if isinstance(wanted.get("dc_grid"), str) and is_as_read and not len(network.dc_buses):
        try:
            network = load(origin.source, dc_grid=wanted["dc_grid"])
        except InputError as error:
            raise InputError(
                f"The result needs its dc grid. Give it with --dc-grid. {error}"
            ) from None
        network = replayed(network, origin.calls)
        notes.append(f"The result's dc grid, {wanted['dc_grid']}, was added.")
    # Any other file may be an export that has the edits in it already.
    is_its_case = provenance.get("sha256") == network.origin.sha256 and not origin.calls
    if is_its_case and (calls := provenance.get("edit_calls")):
        network = replayed(network, calls)
        notes += [f"The result's edit was made: {line}." for line in network.origin.edits]
        wanted = {k: own for k, own in wanted.items() if k not in network.origin.case_options}
    try:
        for call in wanted.get("vary_taps", ()):
            network = network.vary_taps(**call)
            notes.append("The result's variable taps were applied.")
    except TypeError:
        raise InputError("The variable taps in the result's provenance cannot be read.") from None
    try:
        for call in wanted.get("interfaces", ()):
            network = network.add_interface_limit(**call | {"branches": dict(call["branches"])})
            notes.append("The result's interface limits were applied.")
    except (KeyError, TypeError):
        raise InputError("The interfaces in the result's provenance cannot be read.") from None
    try:
        if "frozen" in wanted:
            network = network.freeze_generators(wanted["frozen"])
            notes.append("The generators were frozen, as they were for the result.")
    except (TypeError, ValueError):
        raise InputError("The frozen units in the result's provenance cannot be read.") from None
    if wanted.get("split_poles"):
        network = network.split_poles()
        notes.append("The poles were split, as they were for the result.")
    if "case_options" not in provenance and "vary_taps" in wanted:
        notes.append("This result does not record its tap options, so the defaults were taken.")
    return network


def _from_edits(provenance: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options of a result of the first release, which has its edits only in words."""
    edits = [str(edit) for edit in provenance.get("edits") or ()]
    options: dict[str, Any] = {"split_poles": True} if _SPLIT_POLES in edits else {}
    if any(edit.endswith(_VARIED_TAPS) for edit in edits):
        options["vary_taps"] = [{}]
    return options
