"""Open PyPSA's netCDF files and its folders of CSV files."""

import math
from pathlib import Path
from typing import Any

from relax.errors import InputError
from relax.io.foreign import calling, optional_package
from relax.io.text import LARGEST_FILE


def is_pypsa_folder(folder: Path) -> bool:
    """Say whether a folder is one that PyPSA's ``export_to_csv_folder`` has written."""
    return (folder / "buses.csv").is_file()


def open_pypsa(path: Path, source: str) -> Any:
    """Return the ``pypsa.Network`` in a file or a folder."""
    pypsa = optional_package("pypsa", source)
    # PyPSA would otherwise ask the internet whether it has a newer release.
    offline = pypsa.option_context("general.allow_network_requests", False)
    with calling("pypsa", source), offline:
        network = pypsa.Network()
        if path.is_dir():
            network.import_from_csv_folder(path)
            return network
        if _unpacked_size(path, source) > LARGEST_FILE:
            raise InputError(
                f"{source}: it unpacks to more than {LARGEST_FILE >> 20} MB, the limit."
            )
        network.import_from_netcdf(path)
    return network


def _unpacked_size(path: Path, source: str) -> int:
    """Return the bytes that a netCDF file declares. xarray would read its coordinates to tell."""
    with optional_package("netCDF4", source).Dataset(path) as data:
        # Each entry, text too, takes at least a pointer's bytes in pandas.
        return 8 * sum(math.prod(own.shape) for own in data.variables.values())
