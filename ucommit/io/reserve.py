"""Read the spinning reserve that a study asks for."""

import re
from numbers import Real

import numpy as np

from relax import Network
from ucommit.io.settings import Settings
from ucommit.study import Floats, Resources

_PERCENT = re.compile(r"\s*(\d{1,3}(?:\.\d+)?) ?%\s*")


def read_reserve(
    settings: Settings, network: Network, p_load: Floats, resources: Resources
) -> Floats:
    """Return each hour's reserve, from one number of MW, one for each hour, or a part of the load.

    Args:
        p_load: The load that is certain.
    """
    given = settings.values.get("reserve", 0.0)
    hours = len(p_load)
    if isinstance(given, str) and (share := _PERCENT.fullmatch(given)):
        served = np.r_[network.buses.in_service, network.dc_buses.in_service]
        load = p_load[:, served].sum(axis=1) - resources.expected[:, resources.is_load].sum(axis=1)
        return float(share[1]) / 100 * load.clip(0)
    values = np.array(given, object)
    if values.shape not in ((), (hours,)) or not all(map(_is_amount, values.ravel())):
        raise settings.refuse("reserve", f'MW of 0 or more, a list of {hours} such, or like "10 %"')
    return np.broadcast_to(values.astype(float), hours) / network.base_mva


def _is_amount(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < np.inf
