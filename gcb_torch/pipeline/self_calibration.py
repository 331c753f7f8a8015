"""A calibrated model from a recording whose sources lie in unknown directions."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._utils.messages import log, option
from ..calibration.procedure import calibrate
from ..calibration.verdict import Calibration
from ..readers.sources import PathName, Source
from ..saving import save
from .blocks import Duration
from .geometry import ArraySpec
from .inputs import Input
from .methods import build_grid
from .notes import without_notes
from .options import split_keywords
from .outputs import check_output
from .statistics import covariance_of

# A recording with no blocks of its own is cut into this many, or fewer of at least so many
# snapshots for each sensor.
_DEFAULT_BLOCKS, _SNAPSHOTS_PER_SENSOR = 300, 8
# Of more blocks than this, an even sample is used, which bounds the time and the memory.
_MAX_BLOCKS, _MAX_ENTRIES = 2000, 2**22

#: The numbers of some blocks, and their strongest source's azimuth and any elevation.
KnownDirection = tuple[Sequence[int], Sequence[float]]


def calibrate_recording(
    source: Source,
    array: ArraySpec,
    output: PathName,
    *,
    num_sources: int | None = None,
    coupling: bool = False,
    positions: bool = False,
    known: Sequence[KnownDirection] = (),
    block: Duration | None = None,
    hop: Duration | None = None,
    **keywords: Any,
) -> tuple[Calibration, Input]:
    """Run `calibrate` on a recording's blocks, and write the model. `keywords` are `locate`'s."""
    check_output(output, [source])
    options, reading = split_keywords(keywords)
    data = Input(source, array, options, reading, block=block, hop=hop)
    if data.recording._pipe is not None:
        raise ValueError("calibration samples a whole recording: save the stream to a file")
    if data.array.num_bins and data.recording.is_complex:
        raise ValueError(
            f"calibration is narrowband, but the band of {data.recording.name} is wide for its "
            f"carrier: choose one channel with {option('band')}"
        )
    if data.array.num_bins:
        raise ValueError(
            f"calibration is narrowband, but {data.recording.name} is wideband sound: choose one "
            f"tone with {option('frequency')}, or measure every bin's gains from a source in a "
            "known direction"
        )
    if options.elevation and data.geometry.is_plain and data.geometry.is_line():
        raise ValueError(
            f"sensors on one line cannot tell elevation from azimuth; drop {option('elevation')}"
        )
    if not data.in_blocks:
        data = _in_blocks(data, source, array, reading)
    grid, blocks = build_grid(data.array, options), data.blocks
    directions = _directions(known, blocks.count, len(grid.shape))
    covariance, kept = _covariances(data, directions[:, 0].isfinite())
    share = data.probe()
    length = data.num_snapshots and share and max(data.num_snapshots * share, 1)
    result = calibrate(
        covariance,
        data.array,
        num_sources,
        num_snapshots=length,
        coupling=coupling,
        positions=positions,
        known=directions[kept].squeeze(-1),
        grid=grid,
    )
    save(result.model, output)
    log.info("wrote %s", output)
    return result, data


def _in_blocks(whole: Input, source: Source, array: ArraySpec, reading: dict[str, Any]) -> Input:
    front = whole.front_end
    frames = _SNAPSHOTS_PER_SENSOR * whole.array.num_sensors / front.snapshots
    shortest = round(front.frame + front.hop * (frames - 1))
    if whole.recording.is_covariance or whole.blocks.length < 10 * shortest:
        raise ValueError(
            f"calibration needs many blocks, with sources in different directions, but "
            f"{whole.recording.name} is one short block: cut it with {option('block')} or "
            f"{option('block_axis')}, or record more"
        )
    length = max(whole.blocks.length // _DEFAULT_BLOCKS, shortest)
    log.info(
        f"using blocks of %d samples, within which no source may move (see {option('block')})",
        length,
    )
    with without_notes():
        return Input(source, array, whole.options, reading, block=length)


def _directions(known: Sequence[KnownDirection], count: int, axes: int) -> Tensor:
    """`(B, D)` with NaN where nothing is known."""
    directions = torch.full((count, axes), torch.nan, dtype=torch.float64)
    for blocks, angles in known:
        if max(blocks) >= count:
            raise ValueError(
                f"{option('known')} names block {max(blocks)}, but they run from 0 to {count - 1}"
            )
        if len(angles) != axes:
            raise ValueError(
                f"{option('known')} takes an elevation after its azimuth if, and only if, "
                f"{option('elevation', True)} is given"
            )
        directions[list(blocks)] = torch.tensor(angles, dtype=torch.float64)
    return directions


def _covariances(data: Input, needed: Tensor) -> tuple[Tensor, Tensor]:
    """The covariances of an even sample of the blocks and of those `needed`, and their mask."""
    most = max(min(_MAX_BLOCKS, _MAX_ENTRIES // data.array.num_sensors**2), 1)
    kept = needed.clone()
    kept[torch.linspace(0, len(kept) - 1, most, dtype=torch.float64).round().long()] = True
    if not kept.all():
        log.info("using %d of the %d blocks", int(kept.sum()), len(kept))
    parts, start = [], 0
    with data.monitored(progress=None) as monitor:
        for batch in map(covariance_of, data.statistics(monitor)):
            parts.append(batch[kept[start : start + len(batch)]])
            start += len(batch)
    return torch.cat(parts), kept
