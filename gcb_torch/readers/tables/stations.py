"""Positions for named stations, from StationXML, an ObsPy `Inventory` or a table."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._utils.messages import log, option
from ..geodesy import EAST, east_north_up
from ..recording import Recording
from .inventories import channel_places, is_station_xml, read_inventory
from .positions import read_layout


def place_stations(recording: Recording, stations: str | os.PathLike[str] | Any) -> Recording:
    """The recording with positions from a file or an `Inventory`, which may list more stations.

    Stations are matched by name. Only a table without names goes by the order of its rows.
    """
    if isinstance(stations, str | os.PathLike):
        path = Path(stations)
        if not is_station_xml(path):
            return _from_layout(recording, path)
        inventory, label = read_inventory(path), str(path)
    else:
        inventory, label = stations, "the inventory"
    if recording.channel_names is None:
        raise ValueError(f"{label} places named stations, but {recording.name} has no names")
    places = channel_places(inventory, recording.channel_names, recording.start_time, label)
    positions = torch.from_numpy(east_north_up(places, label))
    return dataclasses.replace(recording, positions=positions, heading=EAST)


def _from_layout(recording: Recording, path: Path) -> Recording:
    layout = read_layout(path)
    rows = _rows_by_name(recording, layout.labels, path)
    if rows is None:
        log.info("%s names no station, so its rows are taken in the order of the traces", path)
        rows = list(range(len(layout.positions)))
        if recording.channels and len(rows) > max(*recording.channels, recording.num_channels):
            rows = list(recording.channels)
        if len(rows) != recording.num_channels:
            raise ValueError(
                f"{path} has {len(rows)} positions, but {recording.name} has "
                f"{recording.num_channels} stations; add a column of the stations' names"
            )
    # North is that of the stations in use, and not that at the centre of a whole network.
    used = (
        layout.positions[rows]
        if layout.places is None
        else east_north_up(layout.places[rows], str(path))
    )
    positions = torch.from_numpy(np.ascontiguousarray(used))
    return dataclasses.replace(recording, positions=positions, heading=layout.heading)


def _rows_by_name(recording: Recording, labels: list[list[str]], path: Path) -> list[int] | None:
    """For each channel, the row that has its name among its `labels`, if any channel has one."""
    matches = {}
    for name in recording.channel_names or ():
        network, station, location, *_ = name.lower().split(".")
        site = f"{network}.{station}"
        # The most exact spelling comes first, since one station may have several sensors.
        spellings = (name.lower(), f"{site}.{location}", f"{station}.{location}", site, station)
        found = ([i for i, row in enumerate(labels) if each in row] for each in spellings)
        rows = next(filter(None, found), [])
        if len(rows) > 1:
            rows = [row for row in rows if location in labels[row]] or rows
        matches[name] = rows
    if not any(matches.values()):
        return None
    for name, rows in matches.items():
        if len(rows) != 1:
            raise ValueError(
                f"{path} has {len(rows) or 'no'} rows for {name}; give it one, or leave the "
                f"station out with {option('channels')}"
            )
    return [rows[0] for rows in matches.values()]
