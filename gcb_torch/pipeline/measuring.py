"""A manifold from recordings of one source at known directions."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

import numpy as np
import torch

from .._utils.messages import log, option
from ..geometry.measured import MeasuredArray
from ..readers.recording import same
from ..readers.sources import PathName, Source
from ..readers.tables.manifolds import Manifold, write_manifold
from .flow import Flow
from .front_ends.base import covariance_of
from .memory import memory_errors
from .options import Duration, ManifoldOptions
from .outputs.paths import check_output
from .plan.checking import checked
from .plan.gains import DOMINANCE
from .plan.geometry import ArraySpec
from .plan.manifolds import measured_array
from .plan.plan import make_plan


@memory_errors()
def measure_manifold(
    sources: Sequence[Source],
    azimuths: Sequence[float],
    array: ArraySpec,
    *,
    elevations: Sequence[float] | None = None,
    block: Duration | None = None,
    hop: Duration | None = None,
    output: PathName | None = None,
    **options: Unpack[ManifoldOptions],
) -> MeasuredArray:
    """The array's own response, from recordings of one source that is moved round it.

    The response at each direction is the strongest eigenvector of that recording's covariance.
    The source's level should be the same in all, or powers will be wrong, though not directions.

    Args:
        sources: a list of recordings: one for each direction, or with a block for each.
        azimuths: of the source, in degrees and in the order of the recordings and their blocks.
        array: the nominal array: text such as `"uca:5:200mm"`, a file of positions, positions in
            metres, or a `SensorArray`. Only the departure from it is interpolated.
        elevations: of the source, in the same order, for a table over both angles.
        block: a block's length: an int for samples, a float for seconds, or text such as `"2s"`.
        hop: from one block's start to the next one's; `block` by default.
        output: a .npz file to write, for the `manifold` option of `locate`.
        **options: `band`, `speed`, `conjugate`, `remove_dc`, `start`, `duration`, `calibration`,
            and the keywords of `open_recording`, such as `frequency` and `channels`.
    """
    if output is not None and Path(output).suffix.lower() != ".npz":
        raise ValueError(f"{option('output', output)}: expected a name that ends in .npz")
    if not isinstance(sources, list | tuple) or not sources:
        raise TypeError("sources must be a list of recordings, even if there is only one")
    if output is not None:
        check_output(output, sources)
    if options.get("signals"):
        raise ValueError(f"a manifold is of one source: choose its channel with {option('band')}")
    given = checked(ManifoldOptions, options, array=array, block=block, hop=hop)
    plans = [make_plan(each, given, solves=False) for each in sources]
    count = sum(plan.parts[0].count for plan in plans)
    if count != len(azimuths) or (elevations is not None and len(elevations) != count):
        raise ValueError(
            f"the recordings have {count} block(s), so {option('azimuths')} and any "
            f"{option('elevations')} need as many values; got {len(azimuths)} azimuths"
        )
    batches = [batch for plan in plans for batch in Flow(plan, progress=False).run()]
    first, covariances = batches[0].tuning, [covariance_of(each.statistics) for each in batches]
    frequency = first.front_end.frequency
    for tuning in (batch.tuning for batch in batches):
        if not same(tuning.front_end.frequency, frequency):
            raise ValueError(
                f"{tuning.recording.name} is not at the frequencies of {first.recording.name}"
            )
    manifold = Manifold(
        np.asarray(azimuths, float),
        _strongest_vectors(torch.cat(covariances), azimuths),
        None if elevations is None else np.asarray(elevations, float),
        None if frequency is None else np.atleast_1d(np.asarray(frequency, float)),
        first.array.positions.numpy() if first.geometry.in_metres else None,
    )
    measured = measured_array(manifold, frequency, first.array)
    if output is not None:
        write_manifold(manifold, output)
        log.info("wrote %s", output)
    return measured


def _strongest_vectors(covariances: torch.Tensor, azimuths: Sequence[float]) -> np.ndarray:
    """`(F, N, T)` from `(T, [F,] N, N)`, with a mean power of 1 in each bin."""
    size = covariances.shape[-1]
    covariances = covariances.reshape(len(azimuths), -1, size, size).to(torch.complex128)
    usable = covariances.isfinite().flatten(1).all(1) & covariances.flatten(1).any(1)
    if not usable.all():
        raise ValueError(
            f"the recording at {azimuths[int(usable.int().argmin())]:g}° has no signal"
        )
    values, vectors = torch.linalg.eigh(covariances)
    unclear = (values[..., -1] < DOMINANCE * values[..., -2]).double().mean(1) > 0.5
    if unclear.any():
        listed = ", ".join(f"{azimuths[index]:g}°" for index in unclear.nonzero()[:8, 0])
        warnings.warn(
            f"no one source dominates at {listed}: the manifold may be wrong", stacklevel=3
        )
    powers = values[..., -1] - values[..., :-1].mean(-1)
    levels = (size * powers / powers.mean(0)).sqrt()
    return (vectors[..., -1] * levels.unsqueeze(-1)).permute(1, 2, 0).numpy()
