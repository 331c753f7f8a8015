"""The wideband front end, GCB over bins, and AudioGCB."""

import numpy as np
import pytest
import scipy.signal
import torch
from room_scenes import babble, simulate_room

from gcb_torch import (
    GCB,
    MUSIC,
    ULA,
    AudioGCB,
    AzimuthGrid,
    Bartlett,
    Capon,
    LikelihoodRefinement,
    SensorArray,
    SphereGrid,
    Status,
    WidebandCovariance,
    audio_grid,
    load,
    save,
)
from gcb_torch.evaluation import angle_errors, cramer_rao_bound, rmse
from gcb_torch.geometry.angles import unit_vectors
from gcb_torch.simulation import simulate_covariance

RATE, SPEED = 16000, 343.0
FRONT = WidebandCovariance(RATE)
SQUARE = 0.025 * torch.tensor([[1.0, 1, 0], [-1, 1, 0], [-1, -1, 0], [1, -1, 0]]).double()
LINE = 0.04 * ULA(4, 1.0).positions
TALKERS = torch.tensor([[-140.0, 15], [-91, 30], [62, 45]])


def record(directions, *, positions=SQUARE, bursts=True, seconds=2.0, noise=0.1):
    """Plane waves of noise, steady or in bursts of about a syllable, as float32 `(N, L)`."""
    length = int(seconds * RATE)
    signals = torch.randn(len(directions), length, dtype=torch.float64)
    if bursts:
        levels = torch.randn(1, len(directions), int(10 * seconds) + 2).clamp_min(0)
        signals *= torch.nn.functional.interpolate(levels, length, mode="linear")[0]
    leads = positions @ unit_vectors(directions.double()).T[: positions.shape[1]] / SPEED
    phase = 2 * torch.pi * leads[..., None] * torch.fft.rfftfreq(length, 1 / RATE)
    samples = torch.fft.irfft((torch.exp(1j * phase) * torch.fft.rfft(signals)).sum(1), length)
    return (samples + noise * torch.randn_like(samples)).float()


def listener(num_sources, positions=SQUARE, *, elevation=True, front=FRONT):
    array = SensorArray(positions, SPEED / front.frequencies)
    grid = audio_grid(array, elevation=elevation)
    return AudioGCB(array, num_sources, grid=grid, refine=LikelihoodRefinement())


@pytest.fixture(scope="module")
def three():
    return listener(3)


def test_covariances_are_scipys_cross_spectra():
    samples = record(TALKERS, seconds=0.5).double()
    pairs = samples.numpy()[None], samples.numpy()[:, None]
    frequencies, density = scipy.signal.csd(*pairs, RATE, nperseg=256, detrend=False)
    band = np.isin(frequencies, FRONT.frequencies)
    expected = torch.from_numpy(density[..., band] * RATE / 256).permute(2, 0, 1)
    torch.testing.assert_close(FRONT(samples), expected)
    torch.testing.assert_close(FRONT.summarize(samples.numpy()).covariance, expected)


def test_pieces_of_any_length_give_the_whole_in_bounded_size():
    samples = record(TALKERS, seconds=14).double()
    whole = FRONT.summarize(samples)
    pieces = FRONT.summarize(iter(samples.tensor_split([1, 100, 100, 98_431, 200_000], dim=-1)))
    torch.testing.assert_close(vars(pieces), vars(whole))
    assert whole.num_frames == (samples.shape[-1] - 256) // 128 + 1
    assert whole.onsets.shape == FRONT.summarize(samples[:, : 7 * RATE]).onsets.shape
    at_once = FRONT(samples[:, :256]), FRONT(samples[:, 128:])
    mean = (at_once[0] + at_once[1] * (whole.num_frames - 1)) / whole.num_frames
    torch.testing.assert_close(whole.covariance, mean)


@pytest.mark.parametrize("rate", [1000, 8000, 44100, 48000])
def test_default_bins_suit_the_sample_rate(rate):
    frequencies = WidebandCovariance(rate).frequencies
    assert len(frequencies) > 40
    assert 0 < frequencies[0] < frequencies[-1] < min(rate / 2, 7501)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: WidebandCovariance(RATE, band=(4000, 500)), "must rise"),
        (lambda: WidebandCovariance(RATE, band=(9000, 10000)), "half the sample rate"),
        (lambda: WidebandCovariance(RATE, band=(1010, 1020)), "holds no bin"),
        (lambda: FRONT(torch.zeros(1000, 4)), "time on the last axis"),
        (lambda: FRONT(torch.zeros(1000)), r"\(\.\.\., N, L\)"),
        (lambda: FRONT(torch.zeros(4, 1000) + 0j), "must be real"),
        (lambda: listener(1)(FRONT.summarize(torch.ones(4, 999)), sensors=[True] * 4), "good chan"),
        (lambda: AudioGCB(ULA(4), 1), "a wavelength for each bin"),
        (lambda: listener(1, LINE, elevation=False).count(torch.eye(4)), "summarize"),
    ],
)
def test_wrong_calls_name_the_remedy(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


BINS = torch.arange(24)[:, None]
WIDE = SensorArray(ULA(8).positions, 1 / torch.linspace(0.3, 1, 24))


@pytest.mark.parametrize(
    ("angles", "powers", "limit"),
    [
        ([-20.0, 15], [[0.06, 0.06]], 1.15),
        ([0.0, 14], [[10.0, 10]], 1.15),
        ([-40.0, -5, 25], [[10.0, 3, 1]], 1.15),
        ([-20.0, 15], torch.cat([BINS == 10, BINS == 17], dim=1).float(), 1.3),
    ],
    ids=["weak", "close", "three", "tones"],
)
def test_refined_gcb_is_near_the_wideband_bound(angles, powers, limit):
    angles, powers = torch.tensor(angles), torch.as_tensor(powers).expand(24, -1)
    covariance = simulate_covariance(WIDE.steering(angles), powers, 50, batch_shape=(120, 24))
    gcb = GCB(WIDE, len(angles), grid=AzimuthGrid(-90, 90, 1), refine=LikelihoodRefinement())
    errors = angle_errors(gcb(covariance).angles, angles.expand(120, -1))
    assert 0.8 < rmse(errors) / cramer_rao_bound(WIDE, angles, powers, 50).norm() < limit


@pytest.mark.parametrize("method", [GCB, Bartlett, Capon, MUSIC])
def test_empty_bins_change_nothing_and_noise_bins_little(method):
    angles = torch.tensor([-30.0, 25])
    powers = (BINS >= 20) * torch.tensor([3.0, 3])
    covariance = simulate_covariance(WIDE.steering(angles), powers, 100)
    torch.testing.assert_close(method(WIDE, 2)(covariance).angles, angles, atol=1.0, rtol=0)
    upper = SensorArray(WIDE.positions, WIDE.wavelength[20:])
    emptied = method(WIDE, 2)(covariance * (BINS >= 20)[..., None])
    torch.testing.assert_close(vars(emptied), vars(method(upper, 2)(covariance[20:])))


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize(("bursts", "limit"), [(True, 2.0), (False, 0.3)])
def test_finds_and_counts_bursts_and_steady_sound(three, count, bursts, limit):
    summary = FRONT.summarize(record(TALKERS[:count], bursts=bursts))
    assert three.count(summary) == count
    estimate = three(summary, count)
    torch.testing.assert_close(estimate.angles[:count], TALKERS[:count], atol=limit, rtol=0)
    assert estimate.found.sum() == count
    total = summary.covariance.diagonal(dim1=-2, dim2=-1).real.mean(-1).sum()
    assert 0.9 < (estimate.powers.sum() + estimate.noise_power) / total < 1.1


def test_azimuths_alone_allow_for_raised_talkers():
    gcb, summary = listener(3, elevation=False), FRONT.summarize(record(TALKERS))
    torch.testing.assert_close(gcb(summary).angles, TALKERS[:, 0], atol=2, rtol=0)
    spectrum = gcb.spectrum(summary)
    assert spectrum.shape == gcb.grid.shape
    assert (gcb.grid.angles[spectrum.argmax()] - TALKERS[:, 0]).abs().min() < 4


def test_a_line_of_microphones():
    truth = torch.tensor([[-33.3], [20.6]])
    estimate = listener(2, LINE, elevation=False)(FRONT.summarize(record(truth, positions=LINE)))
    torch.testing.assert_close(estimate.angles, truth[:, 0], atol=1, rtol=0)


def test_a_loud_echo_is_not_taken_for_the_talker():
    paths = []
    for direction in TALKERS[[0, 2]]:
        torch.manual_seed(1)
        paths.append(record(direction[None], noise=0))
    samples = paths[0] + 1.2 * paths[1].roll(640, -1) + 0.01 * torch.randn_like(paths[0])
    gcb, summary = listener(1), FRONT.summarize(samples)
    torch.testing.assert_close(gcb(summary).angles, TALKERS[:1], atol=2, rtol=0)
    assert (gcb(summary.covariance).angles - TALKERS[2]).abs().max() < 5


def test_items_are_independent_and_bad_ones_are_marked(three):
    speech, steady = record(TALKERS, seconds=1), record(TALKERS, bursts=False, seconds=1)
    spoilt = speech.index_fill(-1, torch.tensor([500]), torch.nan)
    batch = torch.stack([speech, 0 * speech, steady, spoilt, 1e-8 * speech, 1e9 * speech])
    summary = FRONT.summarize(batch.unflatten(0, (2, 3)))
    estimate = three(summary)
    assert estimate.status.flatten().tolist() == [0, Status.NO_POWER, 0, Status.NOT_FINITE, 0, 0]
    assert three.spectrum(summary).isfinite().all()
    angles = estimate.angles.flatten(0, 1)
    assert angles[[1, 3]].isnan().all()
    for place, alone in ((0, speech), (2, steady), (4, speech), (5, speech)):
        expected = three(FRONT.summarize(alone)).angles
        torch.testing.assert_close(angles[place], expected, atol=0.01, rtol=0)
    assert three(FRONT.summarize(batch[:0])).angles.shape == (0, 3, 2)


def test_silence_and_an_empty_upper_band_do_no_harm(three):
    samples = record(TALKERS)
    spectra = torch.fft.rfft(samples) * (torch.fft.rfftfreq(samples.shape[-1], 1 / RATE) < 4000)
    for changed in (torch.nn.functional.pad(samples, (8 * RATE, RATE)), torch.fft.irfft(spectra)):
        azimuths = three(FRONT.summarize(changed)).angles[:, 0]
        torch.testing.assert_close(azimuths, TALKERS[:, 0], atol=3, rtol=0)


@pytest.mark.parametrize("noise", [0.0, 0.01, 0.3])
@pytest.mark.parametrize("frequency", [1000.0, 2345.0])
def test_a_tone_is_not_misplaced_by_its_leakage(frequency, noise):
    time = torch.arange(RATE).double() / RATE + LINE[:, 1:] * np.sin(np.radians(40)) / SPEED
    samples = (2 * torch.pi * frequency * time).cos() + noise * torch.randn(4, RATE)
    estimate = listener(1, LINE, elevation=False)(FRONT.summarize(samples.float()))
    assert abs(estimate.angles.item() - 40) < 1


def test_noise_alone_counts_as_no_source(three):
    assert not three.count(FRONT.summarize(torch.randn(20, 4, 4000))).any()


@pytest.mark.parametrize("bursts", [True, False])
def test_gradients_reach_the_samples_and_the_positions(bursts):
    front = WidebandCovariance(RATE, band=(2000, 3000), frame_length=64)
    samples = record(TALKERS[::2], bursts=bursts, seconds=0.6).double()
    direction = torch.randn_like(samples)

    def locate(amount, positions):
        array = SensorArray(positions, SPEED / front.frequencies)
        gcb = AudioGCB(array, 2, grid=SphereGrid(6), refine=LikelihoodRefinement())
        estimate = gcb(front.summarize(samples + amount * direction))
        return estimate.angles, estimate.powers

    inputs = torch.zeros((), dtype=torch.float64), SQUARE[:, :2].clone()
    inputs = tuple(each.requires_grad_() for each in inputs)
    assert torch.autograd.gradcheck(locate, inputs, eps=1e-7, atol=1e-3, fast_mode=True)


def test_gradients_stay_finite_in_silence(three):
    samples = torch.nn.functional.pad(record(TALKERS, seconds=0.6), (2000, 0))
    batch = torch.stack([samples, 0 * samples]).requires_grad_()
    estimate = three(FRONT.summarize(batch))
    (estimate.angles.nansum() + estimate.powers.sum()).backward()
    assert batch.grad.isfinite().all()
    assert batch.grad[0].any()


def test_survives_saving(tmp_path):
    gcb, summary = listener(2, elevation=False), FRONT.summarize(record(TALKERS[:2], seconds=1))
    save(gcb, tmp_path / "gcb.pt")
    save(FRONT, tmp_path / "front.pt")
    torch.testing.assert_close(load(tmp_path / "gcb.pt")(summary).angles, gcb(summary).angles)
    torch.testing.assert_close(load(tmp_path / "front.pt").frequencies, FRONT.frequencies)


@pytest.mark.parametrize("seed", [1, 2])
def test_talkers_in_a_reverberant_room(seed):
    room = simulate_room(seed, speak=babble)
    estimate = listener(len(room.angles), room.positions)(FRONT.summarize(room.samples))
    assert angle_errors(estimate.angles[:, 0], room.angles[:, 0]).abs().max() < 5


@pytest.mark.parametrize("seed", [25, 34, 94])
def test_a_fan_in_a_room_hides_no_talker(seed):
    room = simulate_room(seed, speak=babble, machine="fan")
    gcb, summary = listener(3, room.positions), FRONT.summarize(room.samples)
    assert gcb.count(summary) == 2
    assert angle_errors(gcb(summary, 2).angles[:2, 0], room.angles[:, 0]).abs().max() < 5


@pytest.mark.parametrize(
    ("name", "count", "limit"),
    [
        ("one_talker_150cm", 1, 3),
        ("two_talkers_50cm", 2, 6),
        ("two_talkers_150cm", 2, 6),
        ("three_talkers_150cm", 3, 8),
    ],
)
def test_recorded_talkers(shared, name, count, limit):
    folder = shared / "recordings" / "speech"
    samples = pytest.importorskip("soundfile").read(folder / f"{name}.wav", dtype="float32")[0]
    gcb = listener(3, np.loadtxt(folder / "microphones.csv", delimiter=",", skiprows=1))
    summary = FRONT.summarize(samples.T)
    assert gcb.count(summary) == count
    azimuths = gcb(summary, count).angles[:count, 0]
    assert angle_errors(azimuths, torch.tensor([180.0, 225, 270])[:count]).abs().max() < limit
