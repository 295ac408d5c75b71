"""Put tables that name different offsets from UTC on one clock."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd

from ucommit.io.settings import Settings
from ucommit.io.stamps import DAY, Stamps
from ucommit.study import Ints

#: Gives the seconds by which a clock is ahead of UTC at some instants.
Zone = Callable[[Ints], Ints]

_UNIX_START = date(1970, 1, 1).toordinal() * DAY


def named_zone(samples: Settings) -> Zone | None:
    """Return the zone of the key ``time_zone``, if a study has one."""
    if "time_zone" not in samples:
        return None
    name = samples.values["time_zone"]
    try:
        zone = pd.Timestamp(0, tz="UTC").tz_convert(str(name)).tzinfo
    except (KeyError, ValueError, OSError):
        raise samples.refuse("time_zone", 'a zone like "Europe/Berlin" or "+10:00"') from None

    def offsets(instants: Ints) -> Ints:
        utc = pd.DatetimeIndex((instants - _UNIX_START).astype("datetime64[s]"))
        local = utc.tz_localize("UTC").tz_convert(zone).tz_localize(None)
        return np.asarray((local - utc) // timedelta(seconds=1), int)

    return offsets


def leading(tables: Sequence[Stamps]) -> Stamps | None:
    """Return the first table in a local time, or else the first in UTC."""
    zoned = [own for own in tables if own.offset is not None]
    return min(zoned, key=lambda own: not np.any(own.offset), default=None)


def zone_of(stamps: Stamps) -> Zone:
    """Return the clock that a table keeps. Each of its offsets holds until its next row."""
    assert stamps.offset is not None
    order = np.argsort(stamps.instant)
    times = stamps.instant[order]
    offsets = stamps.offset[order]
    return lambda instants: offsets[(np.searchsorted(times, instants, "right") - 1).clip(0)]


def on_clock(stamps: Stamps, zone: Zone | None) -> Stamps:
    """Return the same instants on another clock. A table with no offsets is taken to keep it."""
    if zone is None or stamps.offset is None:
        return stamps
    offset = zone(stamps.instant)
    return replace(stamps, wall=stamps.instant + offset, offset=offset)
