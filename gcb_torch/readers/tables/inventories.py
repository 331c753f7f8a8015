"""Where StationXML says that each sensor is."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ..._utils.messages import option
from ..support import import_extra, parsing, read_bytes, warn


def is_station_xml(path: Path) -> bool:
    """Whether a file is StationXML, whatever its name."""
    return b"FDSNStationXML" in read_bytes(path, 4096).replace(b"\0", b"")


def read_inventory(path: Path) -> Any:
    """The file as an ObsPy `Inventory`."""
    obspy = import_extra("obspy", "StationXML")
    with parsing(path, "StationXML"), path.open("rb") as file:
        return obspy.read_inventory(file, format="STATIONXML")


def station_places(inventory: Any, label: str) -> dict[str, tuple[float, float, float]]:
    """Each station's latitude, longitude and height, in the order of the file."""
    places: dict[str, tuple[float, float, float]] = {}
    for network in inventory:
        for station in network:
            name = f"{network.code}.{station.code}"
            if places.setdefault(name, _place(station)) != _place(station):
                raise ValueError(f"{label} has {name} in several places; keep one epoch")
    return places


def channel_places(
    inventory: Any, names: Sequence[str], time: datetime | None, label: str
) -> np.ndarray:
    """`(N, 3)` latitudes, longitudes and heights of these SEED identifiers at this time."""
    obspy = import_extra("obspy", "StationXML")
    when = None if time is None else obspy.UTCDateTime(time)
    sensors = []
    for name in names:
        network, station, location, code = name.split(".")
        chosen = inventory.select(
            network=network or "*", station=station, time=when, keep_empty=True
        )
        sites = [site for each in chosen for site in each if site.is_active(time=when)]
        located = [each for site in sites for each in site if each.location_code == location]
        # A file that was fetched at the level of stations lists no channels.
        found = [each for each in located if each.code == code] or located or sites
        if len({_place(each) for each in found}) != 1:
            raise ValueError(
                f"{label} has {'several positions' if found else 'no position'} for {name} at "
                f"{when}; mend that, or leave the station out with {option('channels')}"
            )
        sensors.append(found[0])
    _check_responses(sensors, label)
    return np.array([_place(each) for each in sensors])


def _place(node: Any) -> tuple[float, float, float]:
    """A channel's elevation is that of the sensor itself, so its depth is already taken off."""
    return float(node.latitude), float(node.longitude), float(node.elevation)


def _check_responses(sensors: list[Any], label: str) -> None:
    responses = [getattr(each, "response", None) for each in sensors]
    stated = [each.instrument_sensitivity for each in responses if each is not None]
    values = [each.value for each in stated if each is not None and each.value]
    dips = {float(each.dip) for each in sensors if getattr(each, "dip", None) is not None}
    if len(dips) > 1 or (values and np.ptp(values) > 0.1 * np.abs(values).max()):
        warn(
            f"{label}: the sensors differ in sensitivity or dip, which is not corrected; remove "
            f"their responses with ObsPy, or give gains as {option('calibration')}"
        )
