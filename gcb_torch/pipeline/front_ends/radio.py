"""Front ends for IQ: one channel of a capture, subbands of a wide one, or all of its bins."""

import math
import warnings

import numpy as np
import torch

from ..._utils.messages import log, option
from ...readers.recording import Recording
from .base import FrontEnd
from .decimation import OVERSAMPLING, Decimator
from .spectra import Channelizer, covering_frame

# A band is wide if it is more than this share of its centre, or if the phase across the array
# changes by more than this many turns between its edges.
_WIDE_SHARE, _WIDE_TURNS = 0.05, 0.25
# A wide band is cut into subbands this many times narrower than those limits.
_SUBBANDS_PER_LIMIT, _MOST_SUBBANDS, _FEWEST_BINS_IN_SUBBAND = 4, 64, 4
# Frequencies under this share of the highest tell next to nothing of a direction.
_LOWEST_SHARE = 0.05
# A channel is this many bins wide where the block allows, which makes its edges sharp.
_BINS_IN_BAND, _FRAMES, _TAPER_SHARE = 128, (2**10, 2**18), 1 / 8
# Decimation pays from this factor, and leaves a block at least this many samples.
_LEAST_FACTOR, _FEWEST_OUTPUTS, _MOST_FACTOR = 3, 256, 4096
_SHORTEST_FRAME = 16
# The search for signals wants bins of about 1 kHz, and at least 30 frames in a block.
_SIGNAL_BIN_HZ, _SIGNAL_FRAMES, _FRAMES_IN_BLOCK = 1200.0, (2**11, 2**14), 16
# From this many, frames overlap by a quarter, not a half: 67% of the work for 72% of the snapshots.
_MANY_FRAMES = 48
_MOST_ENTRIES = 2**22


def band_offsets(band: tuple[float, float], recording: Recording) -> tuple[float, float] | None:
    """A band as offsets from the carrier, or None if the capture does not hold all of it."""
    half = _rate(recording, "band") / 2
    if max(map(abs, band)) <= half:
        return band
    if recording.frequency is None:
        raise ValueError(
            f"{option('band')} is beyond ±{half:.9g} Hz, so it is no offset, and {recording.name} "
            f"does not give its centre: pass {option('frequency')}"
        )
    low, high = (edge - recording.frequency for edge in band)
    return (low, high) if max(-low, high) <= half * (1 + 1e-9) else None


def offsets_in(band: tuple[float, float] | None, recording: Recording) -> tuple[float, float]:
    """A band, or else the whole capture, as offsets from the carrier."""
    half = _rate(recording, "signals" if band is None else "band") / 2
    if (offsets := (-half, half) if band is None else band_offsets(band, recording)) is None:
        centre = recording.frequency or 0.0
        raise ValueError(
            f"{option('band')} must lie within the {centre - half:.12g} to {centre + half:.12g} Hz "
            f"of {recording.name}, or be offsets within ±{half:.9g} Hz"
        )
    return offsets


def band_front_end(
    recording: Recording,
    band: tuple[float, float] | None,
    block_length: int,
    crossing: float,
    narrowband_because: str | None,
    robust: bool,
) -> FrontEnd | None:
    """One covariance for a narrow `band`, several for a wide one, or None to use the samples whole.

    `crossing` is the seconds that a wave takes across the array. `narrowband_because` names what
    cannot work with subbands, if anything.
    """
    rate, carrier = _rate(recording, "band"), recording.frequency
    low, high = offsets_in(band, recording)
    excess = 0.0
    if carrier is not None:
        if carrier + high <= 0:
            raise ValueError(f"{option('band')} lies below 0 Hz at a carrier of {carrier:.12g} Hz")
        share = (high - low) / (carrier + (max(low, -carrier) + high) / 2)
        excess = max(share / _WIDE_SHARE, (high - low) * crossing / _WIDE_TURNS)
    most = min(rate / (high - low) / OVERSAMPLING, block_length / _FEWEST_OUTPUTS, _MOST_FACTOR)
    factor, length, decimator = 1, block_length, None
    if most >= _LEAST_FACTOR:
        decimator = Decimator(int(most), (low + high) / 2 / rate)
        factor, length = decimator.factor, decimator.num_outputs(block_length)
    wanted = int(np.clip(_BINS_IN_BAND * rate / factor / (high - low), *_FRAMES))
    frame = covering_frame(wanted, length, _TAPER_SHARE)
    spacing = rate / factor / frame
    bins = np.arange(math.ceil(low / spacing - 1e-9), math.ceil(high / spacing - 1e-9))
    fewest = max(_FEWEST_BINS_IN_SUBBAND, recording.num_channels * frame // length)

    count = 1
    if carrier is not None and excess > 1:
        usable = bins[carrier + bins * spacing > _LOWEST_SHARE * (carrier + high)]
        if len(usable) < max(2 * fewest, _SHORTEST_FRAME):
            narrowband_because = narrowband_because or "the blocks are too short for subbands"
        if narrowband_because is None:
            count = min(math.ceil(_SUBBANDS_PER_LIMIT * excess), _MOST_SUBBANDS)
            size = max(len(usable) // count, fewest)
            count = len(usable) // size
            bins = usable[len(usable) % size // 2 :][: count * size]
        else:
            warnings.warn(
                f"{recording.name}: a band of {high - low:.6g} Hz is wide for its carrier, but is "
                f"taken as narrow, as {narrowband_because}; signals away from its centre get wrong "
                f"directions (see {option('band')}, {option('signals', True)})",
                stacklevel=2,
            )
    if band is None and count == 1:
        return None
    if frame < _SHORTEST_FRAME or (high - low) < spacing:
        raise ValueError(
            f"{block_length} samples are too few to select {high - low:.6g} Hz: widen "
            f"{option('band')}, or use at least {max(2 * rate / (high - low), 32):.0f} in a block"
        )

    rows = bins.reshape(count, -1)
    taper = int(frame * _TAPER_SHARE)
    channelizer = Channelizer(frame, taper, frame - taper, robust)
    snapshots = rows.shape[1] * channelizer.snapshots_per_bin()
    span, hop = frame * factor + (decimator.tail if decimator else 0), channelizer.hop * factor
    start = (
        decimator.before(channelizer.subbands(rows)) if decimator else channelizer.subbands(rows)
    )

    if carrier is not None and count > 1:
        frequencies = torch.from_numpy(carrier + rows.mean(1) * spacing)
        log.info(
            f"the band is wide for its carrier: using {count} subbands from {frequencies[0]:.6g} "
            f"to {frequencies[-1]:.6g} Hz (see {option('band')}, {option('signals', True)})"
        )
        return FrontEnd(start, frequencies, span, hop, snapshots, count)
    centre = None if carrier is None else carrier + (low + high) / 2
    log.info(
        f"using the channel from {low:+.9g} to {high:+.9g} Hz off the capture's centre"
        + ("" if centre is None else f", at {centre:.12g} Hz")
    )
    return FrontEnd(start, centre, span, hop, snapshots)


def signals_front_end(recording: Recording, block_length: int, robust: bool) -> FrontEnd:
    """A covariance in each bin of the capture. Its frequency is the capture's centre."""
    if not recording.is_complex or recording.is_covariance:
        raise ValueError(
            f"{option('signals', True)} needs IQ samples, which {recording.name} does not hold; "
            f"for channels of I and Q, add {option('iq', True)}"
        )
    wanted = np.clip(_rate(recording, "signals") / _SIGNAL_BIN_HZ, *_SIGNAL_FRAMES)
    if block_length < (least := 2 * _SHORTEST_FRAME * _FRAMES_IN_BLOCK):
        raise ValueError(
            f"{option('signals', True)} needs at least {least} samples in a block, got "
            f"{block_length}"
        )
    room = max(_MOST_ENTRIES // recording.num_channels**2, 2 * _SHORTEST_FRAME)
    frame = 2 ** int(math.log2(min(wanted, block_length / _FRAMES_IN_BLOCK, room)))
    hop = frame // 2 if block_length < _MANY_FRAMES * frame else frame * 3 // 4
    channelizer = Channelizer(frame, frame // 2, hop, robust)
    # One bin alone has twice the snapshots that it adds to a group of its neighbours.
    snapshots = 2 * channelizer.snapshots_per_bin()
    start = channelizer.all_bins(recording.num_channels)
    return FrontEnd(start, recording.frequency, frame, hop, snapshots, frame, hears_dc=False)


def _rate(recording: Recording, asking: str) -> float:
    if recording.sample_rate is None:
        raise ValueError(
            f"{option(asking)} needs the sample rate, which {recording.name} does not give: pass "
            f"{option('sample_rate')}"
        )
    return recording.sample_rate
