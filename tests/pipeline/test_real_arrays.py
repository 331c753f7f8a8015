"""What real receivers do to data must give the right answer, or a warning that names the cause."""

import re
import warnings

import numpy as np
import pytest
import torch

from gcb_torch import GCB, UCA, ULA, SensorArray
from gcb_torch.evaluation import angle_errors
from gcb_torch.io import locate, track
from gcb_torch.simulation import simulate_snapshots

pytestmark = pytest.mark.filterwarnings("error")
CIRCLE, SPEC = UCA(5, 0.29), "uca:5:0.29"
MICROPHONES = UCA(4, 0.032).positions.numpy()
SOUND = {"sample_rate": 16000, "speed": 343}


def received(array, azimuths, power=10.0, length=2000, elevation=None, **options):
    return simulate_snapshots(array.steering(azimuths, elevation), power, length, **options).numpy()


def filtered(samples, share):
    return np.fft.ifft(np.fft.fft(samples) * (abs(np.fft.fftfreq(samples.shape[-1])) < share / 2))


def heard(azimuth, length=16000):
    rng, frequencies = np.random.default_rng(0), np.fft.rfftfreq(length, 1 / 16000)
    lead = MICROPHONES @ [np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))] / 343
    spectra = np.fft.rfft(rng.normal(size=length)) * np.exp(
        2j * np.pi * np.outer(lead, frequencies)
    )
    return np.fft.irfft(spectra) + 0.05 * rng.normal(size=(4, length))


@pytest.mark.parametrize("share", [0.25, 0.005])
def test_oversampled_iq_counts_right_and_has_honest_error_bars(share):
    samples = filtered(received(CIRCLE, [70.0], length=60 * 12000), share)
    found = list(track(samples, SPEC, block=12000))
    assert sum(len(each.azimuth) == 1 for each in found) >= 59
    assert sum(abs(each.azimuth[0] - 70) < 2 * each.azimuth_std[0] for each in found) >= 53
    idle = filtered(received(CIRCLE, [70.0], 0.0, 20 * 12000), share)
    assert sum(len(each.azimuth) for each in track(idle, SPEC, block=12000)) == 0


def test_idle_blocks_are_marked():
    bursts = [received(CIRCLE, [70.0], power) for power in (0.0, 4.0, 0.0, 0.0)]
    found = [each.as_dict() for each in track(np.hstack(bursts), SPEC, 1, block=2000)]
    assert [each["sources"][0]["significant"] for each in found] == [False, True, False, False]
    assert found[1]["sources"][0]["snr_db"] == pytest.approx(6, abs=0.5)
    assert found[0]["sources"][0]["azimuth_std_deg"] is found[0]["explained"] is None


def test_a_weak_source_beside_a_strong_one_unless_the_array_is_said_to_be_exact():
    gains = np.array([1.05, 0.95j**0.05, 1.02 * 1j**-0.06, 0.97, 1.04 * 1j**0.04])[:, None]
    samples = gains * received(CIRCLE, [-100.0, 40.0], [1e4, 3.0])
    assert locate(samples, SPEC).azimuth == pytest.approx([-100, 40], abs=5)
    with warnings.catch_warnings(action="ignore"):
        assert abs(locate(samples, SPEC, 2, calibration_error=0).azimuth - 40).min() > 10


def test_a_dc_spike_names_its_remedy():
    samples = received(ULA(4), [25.0], 0.25, 20000) + 1
    with pytest.warns(UserWarning, match="DC spike.*remove_dc"):
        locate(samples, "ula:4", 1)
    assert locate(samples, "ula:4", 1, remove_dc=True).azimuth == pytest.approx(25, abs=0.5)


@pytest.mark.parametrize("count", [1, None])
@pytest.mark.parametrize("fault", ["swapped", "phases", "near", "duplicated"])
def test_a_radio_array_that_does_not_fit(fault, count):
    samples = received(ULA(8), [30.0])
    if fault == "near":
        along = ULA(8).positions[:, 1] + 1.75
        paths = torch.hypot(torch.tensor(7 * 0.866), 3.5 - along)
        samples = simulate_snapshots(torch.exp(-2j * torch.pi * paths)[:, None], 10.0, 200).numpy()
    samples = {
        "swapped": samples[[0, 2, 1, 3, 4, 5, 6, 7]],
        "phases": samples * np.exp(1j * np.array([0, 2, -1, 3, 0.5, -2.5, 1, 0]))[:, None],
        "duplicated": samples[[0, 0, 2, 3, 4, 5, 6, 7]],
    }.get(fault, samples)
    with pytest.warns(UserWarning, match="array does not fit the data"):
        locate(samples, "ula:8", count)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda raw: raw[[0, 2, 1, 3]], r"channels \d and \d \(from 0\) exchanged"),
        (lambda raw: np.vstack([5 * raw.mean(0), raw[:3]]), "channel 0 .* no raw sensor"),
        (lambda raw: raw[[0, 0, 2, 3]], r"channels 0 and 1 \(from 0\) are duplicates"),
        (
            lambda raw: np.vstack([np.roll(raw[0], 9), raw[1:]]),
            r"channel 0 \(from 0\) is 0.56\d* ms late",
        ),
    ],
)
def test_microphones_that_do_not_fit(change, cause):
    assert locate(heard(60), MICROPHONES, 1, **SOUND).azimuth == pytest.approx(60, abs=0.5)
    with pytest.warns(UserWarning) as caught:
        locate(change(heard(60)), MICROPHONES, 1, **SOUND)
    assert any(re.search(cause, str(each.message)) for each in caught)


def test_a_tilted_array_warns_of_its_mirror_image_until_the_elevations_are_limited():
    tilt = np.radians(20)
    array = SensorArray(
        [[0.45 * i, 0.45 * j * np.cos(tilt), 0.45 * j * np.sin(tilt)] for i, j in np.ndindex(4, 4)]
    )
    samples = received(array, [90.0], 100.0, 200, [30.0])
    with pytest.warns(UserWarning, match="mirror images"):
        locate(samples, array, 1, elevation=True, step=3)
    assert locate(samples, array, 1, elevations=(20, 90), step=2).elevation == pytest.approx(
        30, abs=1
    )


@pytest.mark.parametrize("options", [{}, {"sector": (-60, 60)}])
def test_a_radar_of_three_by_four_is_not_ambiguous(options):
    array = SensorArray(
        [[0, -0.5 * i, 0] for i in range(8)] + [[0, -0.5 * i, 0.5] for i in range(2, 6)]
    )
    found = locate(received(array, [20.0], 25.0, 32, [10.0]), array, 1, elevation=True, **options)
    assert [*found.azimuth, *found.elevation] == pytest.approx([20, 10], abs=1.5)


def test_wide_spacing_warns_of_folding_unless_the_sector_is_given():
    array = ULA(3, 0.575)
    samples = received(array, [70.0], 100.0)
    with pytest.warns(UserWarning, match="fold"):
        GCB(array, 1)
    with pytest.warns(UserWarning, match="fold.*`sector`"):
        locate(samples, "ula:3:0.575", 1)
    assert locate(samples, "ula:3:0.575", 1, sector=(0, 90)).azimuth == pytest.approx(70, abs=0.5)


def test_the_radar_counts_two(shared):
    found = locate(shared / "recordings/radar_two_reflectors.mat", "ula:86", conjugate=True)
    assert found.azimuth == pytest.approx([0, 7], abs=0.1)


def test_on_lofar_the_three_bright_sources_lead(shared):
    folder, options = shared / "recordings", {"frequency": 68359375, "speed": "light", "step": 2}
    with pytest.warns(UserWarning, match="dead"):
        found = locate(
            folder / "lofar_covariance.npy",
            folder / "lofar_antennas.csv",
            elevation=True,
            **options,
        )
    assert len(found.azimuth) < 12
    brightest = np.argsort(-found.power)[:3]
    angles = np.stack([found.azimuth, found.elevation], axis=1)[brightest]
    truth = [[150.01, 68.95], [154.00, 32.65], [-7.63, 35.16]]
    assert (angle_errors(angles, truth, elevation=True) < 1).all()
