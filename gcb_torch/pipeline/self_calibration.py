"""A calibrated model from a recording whose sources lie in unknown directions."""

from collections.abc import Sequence
from typing import Unpack

import torch
from torch import Tensor

from .._utils.messages import log, option
from ..calibration.procedure import calibrate
from ..calibration.verdict import Calibration
from ..readers.feeds import LiveRecording
from ..readers.sources import PathName, Source
from ..saving import save
from .flow import Flow
from .options import CalibrateOptions
from .outputs.paths import check_output
from .plan.checking import checked
from .plan.geometry import ArraySpec
from .plan.method import build_grid
from .plan.notes import without_notes
from .plan.plan import Plan, make_plan
from .plan.tuning import Tuning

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
    **keywords: Unpack[CalibrateOptions],
) -> tuple[Calibration, Tuning]:
    """Run `calibrate` on a recording's blocks, and write the model."""
    check_output(output, [source])
    options = checked(CalibrateOptions, keywords, array=array)
    plan = make_plan(source, options, solves=False)
    recording = plan.recording
    if isinstance(recording, LiveRecording):
        raise ValueError("calibration samples a whole recording: save the stream to a file")
    if plan.first.is_wideband and recording.is_complex:
        raise ValueError(
            f"calibration is narrowband, but the band of {recording.name} is wide for its "
            f"carrier: choose one channel with {option('band')}"
        )
    if plan.first.is_wideband:
        raise ValueError(
            f"calibration is narrowband, but {recording.name} is wideband sound: choose one "
            f"tone with {option('frequency')}, or measure every bin's gains from a source in a "
            "known direction"
        )
    if not plan.in_blocks:
        length = _block_length(plan.first)
        with without_notes():
            plan = make_plan(source, {**options, "block": length}, solves=False)
    grid = build_grid(plan.first.array, options)
    directions = _directions(known, plan.first.blocks.count, len(grid.shape))
    covariance, kept, snapshots = _covariances(plan, directions[:, 0].isfinite())
    result = calibrate(
        covariance,
        plan.first.array,
        num_sources,
        num_snapshots=snapshots,
        coupling=coupling,
        positions=positions,
        known=directions[kept].squeeze(-1),
        grid=grid,
    )
    save(result.model, output)
    log.info("wrote %s", output)
    return result, plan.first


def _block_length(whole: Tuning) -> int:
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
    return length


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


def _covariances(plan: Plan, needed: Tensor) -> tuple[Tensor, Tensor, float | None]:
    """The covariances of an even sample of the blocks and of those `needed`, their mask, and L."""
    most = max(min(_MAX_BLOCKS, _MAX_ENTRIES // plan.recording.num_channels**2), 1)
    kept = needed.clone()
    kept[torch.linspace(0, len(kept) - 1, most, dtype=torch.float64).round().long()] = True
    if not kept.all():
        log.info("using %d of the %d blocks", int(kept.sum()), len(kept))
    parts = []
    for batch in Flow(plan, progress=None).run():
        parts.append(batch.statistics[kept[batch.number :][: len(batch.statistics)]])
    return torch.cat(parts), kept, batch.independent_snapshots
