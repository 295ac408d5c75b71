"""Apply the status of each pole, as PowerModelsMCDC gives it, to dc branches and converters."""

import numpy as np

from relax.arrays import Flags, Floats
from relax.io.case_tables import Columns
from relax.network.tables import Converters, DcBranches

#: The columns that are wholly modelled. Those of the configuration say more than is.
POLE_COLUMNS = "status_p status_n"
_BIPOLAR = 2
_NEGATIVE_AND_NEUTRAL = 2
#: One pole has half of these, and twice these, of what the whole station has.
_HALVED = "filter_b loss_a current_max p_min p_max q_min q_max p_set q_set p_droop_set"
_DOUBLED = "transformer_r transformer_x reactor_r reactor_x loss_c dc_droop"


def branches_by_pole(rows: Columns, branches: DcBranches) -> DcBranches:
    """Give a bipolar branch with a pole out half of its ratings, and switch off one with none."""
    is_symmetric = rows.get("connect_at", 0.0) == 0
    share = _share(rows, "line_confi", needs_both=is_symmetric)
    _note(rows, share, branches.in_service, "dc branch")
    is_half = share == 0.5
    return branches.keeping(share > 0).replace(
        poles=np.where(is_half, 1, branches.poles),
        rating=np.where(is_half, branches.rating / 2, branches.rating),
        emergency_rating=np.where(
            is_half, branches.emergency_rating / 2, branches.emergency_rating
        ),
    )


def converters_by_pole(rows: Columns, stations: Converters) -> Converters:
    """Make a bipolar converter with a pole out half as large, and switch off one with none."""
    share = _share(rows, "conv_confi", needs_both=False)
    _note(rows, share, stations.in_service, "converter")
    size = np.where(share > 0, share, 1.0)
    return stations.keeping(share > 0).replace(
        **{name: getattr(stations, name) * size for name in _HALVED.split()},
        **{name: getattr(stations, name) / size for name in _DOUBLED.split()},
    )


def _share(rows: Columns, configuration: str, needs_both: Flags | bool) -> Floats:
    """Return the part of each element that is in service: 0, a half or 1.

    Args:
        needs_both: Which monopolar elements use both conductors, and so stop with either.
    """
    positive, negative = (rows.get(name, 1.0) != 0 for name in ("status_p", "status_n"))
    own = np.where(rows.get("connect_at", 0.0) == _NEGATIVE_AND_NEUTRAL, negative, positive)
    monopolar = np.where(needs_both, positive & negative, own)
    is_bipolar = rows.get(configuration, _BIPOLAR) == _BIPOLAR
    return np.where(is_bipolar, np.mean([positive, negative], axis=0), monopolar)


def _note(rows: Columns, share: Floats, on: Flags, noun: str) -> None:
    rows.note(on & (share == 0), f"Out of service, as its poles are: {noun}")
    rows.note(
        on & (share == 0.5),
        "One pole is out, which halves its ratings. The return conductor, and which pole it is, "
        f"are not modelled: {noun}",
    )
