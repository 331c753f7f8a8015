"""SAC, miniSEED and ObsPy's `Stream`, with every station put on one time grid."""

import fnmatch
import math
import re
import sys
from collections import Counter
from collections.abc import Sequence
from datetime import UTC
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._utils.messages import log, option
from ..geodesy import EAST, east_north_up
from ..recording import SPEEDS, Recording
from ..support import import_extra, parsing, read_bytes, warn

_FORMATS = {".sac": "SAC", ".mseed": "MSEED", ".miniseed": "MSEED", ".msd": "MSEED", ".ms": "MSEED"}
_SAC_HEADER = 632
_ON_GRID = 1e-3  # In samples: a trace that is this near to the grid is copied, not interpolated.
_LANCZOS_WIDTH = 20
_MAX_SAMPLES = 2**30  # Of all channels together, which are held in memory.


def is_stream(source: object) -> bool:
    """Whether this is an ObsPy `Stream`. It cannot be if ObsPy has not been imported."""
    obspy = sys.modules.get("obspy")
    return obspy is not None and isinstance(source, obspy.Stream)


def seismic_format(path: Path) -> str | None:
    """ObsPy's name for the format. Data centres' files, such as IU.ANMO.00.BHZ, go by content."""
    if path.suffix.lower() in _FORMATS or not path.is_file():
        return _FORMATS.get(path.suffix.lower())
    start = read_bytes(path, _SAC_HEADER)
    if re.match(rb"[\d ]{6}[DRQM][ \0][\w ]{12}", start):
        return "MSEED"
    for order in "<>" if len(start) == _SAC_HEADER else "":
        version, _, _, count = np.frombuffer(start, f"{order}i4", 4, offset=304).tolist()
        if version == 6 and path.stat().st_size == _SAC_HEADER + 4 * count:
            return "SAC"
    return None


def read_stream(paths: Sequence[Path]) -> Any:
    """The traces of all the files."""
    obspy = import_extra("obspy", "SAC and miniSEED files")
    stream = obspy.Stream()
    for path in paths:
        # Left to guess the format, ObsPy would also try to unpickle the file.
        with parsing(path, "a SAC or miniSEED file"), path.open("rb") as file:
            traces = obspy.read(file, format=seismic_format(path))
        if "mseed" in traces[0].stats and path.stat().st_size % 128:
            warn(f"{path} is truncated: its last record is incomplete, and is left out")
        for trace in traces:
            trace.stats.station = trace.stats.station or path.stem.replace(".", "_")
        stream += traces
    return stream


def open_stream(
    stream: Any, name: str, code: str | None, chosen: Sequence[int] | None
) -> Recording:
    """One channel for each station, in the order of the traces, with NaN in the gaps.

    The grid has the lowest of the sample rates, and covers the time that all the stations share.
    Stations that are not `chosen` have no say in that, and are left as NaN.
    """
    everything = _group(stream, name, code)
    names = list(everything)
    columns = sorted(set(chosen or ()) & set(range(len(names)))) or list(range(len(names)))
    stations = {names[column]: everything[names[column]] for column in columns}
    channels = list(stations.values())
    rates = sorted({trace.stats.sampling_rate for traces in channels for trace in traces})
    rate = float(rates[0])
    if len(rates) > 1:
        log.info("%s: resampling from %s Hz to %g Hz", name, [*rates[1:]], rate)
    starts = [min(trace.stats.starttime for trace in traces) for traces in channels]
    ends = [max(trace.stats.endtime for trace in traces) for traces in channels]
    start, span = max(starts), min(ends) - max(starts)
    if span < 0:
        late, early = list(stations)[starts.index(start)], list(stations)[ends.index(min(ends))]
        raise ValueError(f"{name}: {early} ends at {min(ends)}, before {late} starts at {start}")
    if (whole := max(ends) - min(starts)) - span > max(0.01 * whole, 2 / rate):
        warn(f"{name}: using the {span:g} s that all the stations share, of {whole:g} s")
    length = math.floor(span * rate + _ON_GRID) + 1
    if length * len(names) > _MAX_SAMPLES:
        raise ValueError(
            f"{name} spans {length} samples of {len(names)} stations, over the limit of "
            f"{_MAX_SAMPLES} in all; give fewer files, or trim the stream"
        )
    log.info("%s: stations %s, from %s", name, ", ".join(stations), start)

    is_double = any(trace.data.dtype == np.float64 for traces in channels for trace in traces)
    data = np.full((length, len(names)), np.nan, np.float64 if is_double else np.float32)
    for column, traces in zip(columns, channels, strict=True):
        data[:, column] = _on_grid(traces, start, rate, length)
    missing = dict(zip(stations, np.isnan(data).sum(axis=0)[columns].tolist(), strict=True))
    if gaps := [f"{station} ({count / rate:g} s)" for station, count in missing.items() if count]:
        warn(f"{name} has gaps or conflicting overlaps, which are read as NaN: {', '.join(gaps)}")

    headers = [traces[0].stats for traces in channels]
    positions = None
    if (known := _positions(headers, name)) is not None:
        positions = known.new_full((len(names), 3), np.nan)
        positions[columns] = known
    if len({stats.get("sac", {}).get("cmpinc") for stats in headers} - {None}) > 1:
        warn(f"{name}: the sensors differ in inclination (cmpinc), which is not corrected")
    # In a SEED code, D stands for pressure, and F for infrasound.
    is_infrasound = all(stats.channel.endswith("DF") for stats in headers)
    return Recording(
        name=name,
        num_channels=len(names),
        length=length,
        is_complex=False,
        sample_rate=rate,
        speed=SPEEDS["sound"] if is_infrasound else None,
        positions=positions,
        heading=None if positions is None else EAST,
        channel_names=tuple(names),
        start_time=start.datetime.replace(tzinfo=UTC),
        _read=lambda first, stop: data[first:stop].copy(),
    )


def _group(stream: Any, name: str, code: str | None) -> dict[str, list[Any]]:
    """The traces of one component, by SEED identifier."""
    # Station logs are text, and have no sample rate.
    traces = [t for t in stream if len(t) and t.data.dtype.kind in "iuf" and t.stats.sampling_rate]
    if not traces:
        raise ValueError(f"{name} holds no samples")
    codes = ", ".join(sorted({trace.stats.channel for trace in traces}))
    sites = Counter(each.rpartition(".")[0] for each in {trace.id for trace in traces})
    # A code's first letter gives the band, which may differ from station to station.
    components = {trace.stats.channel[1:] for trace in traces}
    if code is None and max(sites.values()) > 1 and any(c.endswith("Z") for c in components):
        warn(f"{name} has channels {codes}: using the vertical ones (see {option('variable')})")
        code = "*Z"
    groups: dict[str, list[Any]] = {}
    for trace in traces:
        if code is None or fnmatch.fnmatchcase(trace.stats.channel.upper(), code.upper()):
            groups.setdefault(trace.id, []).append(trace)
    if not groups:
        raise ValueError(f"{name} has no channel {code!r}; it has {codes}")
    if all(each == "..." for each in groups) and len(traces) > 1:
        raise ValueError(f"{name}: the traces have no names; set each one's stats.station")
    if len({each.rpartition(".")[0] for each in groups}) < len(groups) and not any(
        each[-1].isdigit() for each in groups
    ):
        raise ValueError(f"{name} has channels {codes}; choose one with {option('variable')}")
    if len({each.rpartition(".")[2][1:] for each in groups}) > 1:
        warn(f"{name} mixes kinds of channel ({codes}); choose one with {option('variable')}")
    return groups


def _on_grid(traces: list[Any], start: Any, rate: float, length: int) -> np.ndarray:
    """One station's samples at the times `start + n / rate`, scaled by its `calib`."""
    obspy = import_extra("obspy", "a Stream")
    pieces = obspy.Stream()
    for trace in traces:
        piece = obspy.Trace(header=trace.stats.copy())
        piece.data = np.ma.masked_invalid(trace.data.astype(np.float64) * trace.stats.calib)
        piece.stats.calib = 1.0
        pieces += piece.split()
    for piece in pieces:
        piece.data = np.ma.getdata(piece.data)
    if len({piece.stats.sampling_rate for piece in pieces}) == 1:
        pieces.merge(method=-1)  # Joins only the pieces that continue or repeat each other.

    grid, conflicts = np.full(length, np.nan), np.zeros(length, dtype=bool)
    for piece in pieces:
        lead, end = ((time - start) * rate for time in (piece.stats.starttime, piece.stats.endtime))
        first = max(math.ceil(lead - _ON_GRID), 0)
        stop = min(math.floor(end + _ON_GRID) + 1, length)
        if first >= stop:
            continue
        values = _resample(piece.data, piece.stats.sampling_rate / rate, first - lead, stop - first)
        held = grid[first:stop]
        conflicts[first:stop] |= ~np.isnan(held) & ~np.isclose(held, values, atol=0)
        held[:] = values
    grid[conflicts] = np.nan
    return grid


def _resample(data: np.ndarray, ratio: float, first: float, count: int) -> np.ndarray:
    """The signal at `ratio * (first + n)` samples, for n below `count`, with no delay."""
    if ratio == 1 and abs(first - round(first)) <= _ON_GRID:
        return data[round(first) : round(first) + count]
    from obspy.signal.interpolation import lanczos_interpolation
    from scipy.signal import firwin, oaconvolve

    half = math.ceil(32 * ratio)
    # An offset would ring at the ends, and ripple between the samples.
    mean = data.mean()
    padded = np.pad(data - mean, half, mode="reflect", reflect_type="odd")
    if ratio > 1.001:
        padded = oaconvolve(padded, firwin(2 * half + 1, 0.95 / ratio), mode="same")
    values = lanczos_interpolation(
        np.ascontiguousarray(padded), -half, 1.0, first * ratio, ratio, count, a=_LANCZOS_WIDTH
    )
    return np.asarray(values + mean)


def _place(stats: Any) -> list[float] | None:
    """Latitude, longitude and height, from ObsPy's `coordinates` or a SAC header."""
    sac, given = stats.get("sac", {}), stats.get("coordinates", {})
    if "latitude" in given and "longitude" in given:
        return [given["latitude"], given["longitude"], given.get("elevation", np.nan)]
    if "stla" in sac and "stlo" in sac:
        # Through text, a single-precision number becomes the decimal that was entered.
        latitude, longitude = float(str(sac["stla"])), float(str(sac["stlo"]))
        return [latitude, longitude, sac.get("stel", np.nan) - sac.get("stdp", 0.0)]
    return None


def _positions(headers: list[Any], name: str) -> torch.Tensor | None:
    given = [stats.get("coordinates", {}) for stats in headers]
    if all("x" in each and "y" in each for each in given):
        log.info("%s: taking x, y and elevation as km, as ObsPy's array processing does", name)
        rows = [[each["x"], each["y"], each.get("elevation", 0.0)] for each in given]
        return 1000 * torch.tensor(rows, dtype=torch.float64)
    places = [_place(stats) for stats in headers]
    if lacking := [stats.station for stats, at in zip(headers, places, strict=True) if at is None]:
        if len(lacking) < len(headers):
            warn(f"{name}: the headers' positions are not used, as {lacking[0]} has none")
        return None
    table = np.array(places, dtype=np.float64)
    if (unknown := np.isnan(table[:, 2])).any():
        if not unknown.all():
            warn(f"{name}: some stations have no elevation, so the array is taken to be level")
        table[:, 2] = 0
    elif np.ptp(table[:, 2]) and any("elevation" in each for each in given):
        # ObsPy's inventories give metres, while its array processing expects km.
        warn(f"{name}: taking stats.coordinates.elevation as metres, not km")
    return torch.from_numpy(east_north_up(table, name))
