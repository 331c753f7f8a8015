"""Faults and random scenes have the laws that they state."""

import pytest
import torch

from gcb_torch import ULA, URA, SensorArray
from gcb_torch.simulation import ArrayFaults, RandomScenes, model_covariance

ARRAY = ULA(6)


def test_faults_have_the_stated_sizes():
    sizes = ArrayFaults(gain_db=2, phase_deg=30, position=0.05, coupling=0.2, noise_db=3, seed=None)
    faulty = sizes.draw(ARRAY, batch_shape=(2000,))
    drawn = [
        20 * faulty.gains.abs().log10(),
        faulty.gains.angle().rad2deg(),
        faulty.displacements,
        10 * faulty.noise_power.log10(),
    ]
    assert [part.std().item() for part in drawn] == pytest.approx([2, 30, 0.05, 3], rel=0.03)
    assert faulty.coupling[0, 0, :3].abs().tolist() == pytest.approx([1, 0.2, 0.05])
    assert torch.equal(faulty.coupling, faulty.coupling.mT)


def test_a_seed_fixes_the_array_whatever_else_is_on():
    first = ArrayFaults(phase_deg=30, noisy_sensors=2, seed=4).draw(ARRAY, batch_shape=(3,))
    second = ArrayFaults(phase_deg=30, coupling=0.1, seed=4).draw(ARRAY)
    assert torch.equal(first.gains, second.gains)
    assert first.noise_power.sort().values.tolist() == pytest.approx([1, 1, 1, 1, 100, 100])
    assert not torch.equal(first.gains, ArrayFaults(phase_deg=30, seed=5).draw(ARRAY).gains)


def test_the_true_steering_is_that_of_the_moved_sensors():
    array = URA(2, 3)
    faulty = ArrayFaults(gain_db=1, position=0.1, coupling=0.3).draw(array)
    moved = SensorArray(torch.nn.functional.pad(array.positions, (0, 1)) + faulty.displacements)
    expected = faulty.coupling @ faulty.gains.diag() @ moved.steering([10.0, 99.0], [5.0, 40.0])
    torch.testing.assert_close(faulty.steering([10.0, 99.0], [5.0, 40.0]), expected)


def test_separated_angles_have_the_law_of_rejection_sampling():
    scenes = RandomScenes(num_sources=3, azimuth=(-60, 40), min_separation=20)
    angles = scenes.draw(ULA(2), 30_000).angles
    free = (100 * torch.rand(200_000, 3) - 60).sort().values
    kept, levels = free[free.diff().amin(-1) > 20], torch.linspace(0.05, 0.95, 7)
    assert angles.diff().min() >= 20 - 1e-4
    torch.testing.assert_close(angles.quantile(levels, 0), kept.quantile(levels, 0), atol=1, rtol=0)


def test_separation_holds_across_the_seam():
    scenes = RandomScenes(num_sources=4, azimuth=(-180, 180), min_separation=80)
    angles = scenes.draw(ARRAY, 500).angles
    assert angles.diff(append=angles[:, :1] + 360).min() >= 80 - 1e-3
    assert angles.abs().max() > 175


def test_ranges_are_covered_and_absent_sources_are_marked():
    scenes = RandomScenes(
        num_sources=(1, 3),
        snr_db=(-5, 5),
        power_spread_db=2,
        num_snapshots=(2, 4),
        elevation=(0, 9),
    )
    trials = scenes.draw(ARRAY, 1000)
    assert trials.num_sources.unique().tolist() == [1, 2, 3]
    assert trials.num_snapshots.unique().tolist() == [2, 3, 4]
    assert torch.equal(torch.linalg.matrix_rank(trials.covariance, rtol=1e-6), trials.num_snapshots)
    assert torch.equal(trials.angles.isfinite().all(-1), trials.powers > 0)
    assert torch.equal((trials.powers > 0).sum(-1), trials.num_sources)
    levels = 10 * trials.powers[trials.powers > 0].log10()
    assert 6.5 < levels.max() <= 7 and -7 <= levels.min() < -6.5


@pytest.mark.parametrize("coherence", [0.0, (0.2, 0.9), 1.0])
def test_covariances_tend_to_the_truth_that_comes_with_them(coherence):
    scenes = RandomScenes(num_sources=2, coherence=coherence, num_snapshots=10**7, snr_db=(0, 3))
    faults = ArrayFaults(gain_db=1, phase_deg=40, coupling=0.2, noise_db=2, seed=None)
    trials = scenes.draw(ARRAY, 20, faults=faults)
    steering = trials.coupling @ (trials.gains[..., None] * ARRAY.steering(trials.angles))
    expected = model_covariance(
        steering, trials.powers, noise_power=trials.noise_power, correlation=trials.correlation
    )
    torch.testing.assert_close(trials.covariance, expected, atol=0.03, rtol=0)


def test_sources_in_phase_add_up_at_the_first_sensor():
    scenes = RandomScenes(num_sources=5, coherence=1, in_phase=True, snr_db=20, num_snapshots=10**7)
    first = scenes.draw(ARRAY, 5).covariance[:, 0, 0].real
    assert first.tolist() == pytest.approx([25 * 100 + 1] * 5, rel=2e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RandomScenes(num_sources=5, min_separation=40), "do not fit"),
        (lambda: RandomScenes(num_sources=(3, 2)), "rising pair"),
        (lambda: RandomScenes(num_sources=2, coherence=1.5), "coherence must lie within"),
        (lambda: ArrayFaults(gain_db=-1), "gain_db"),
        (lambda: ArrayFaults(noisy_sensors=7).draw(ARRAY), "at most the array's 6"),
    ],
)
def test_wrong_laws_say_why(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_each_bin_of_a_wideband_trial_is_that_of_its_own_faulty_array():
    lengths, faults = [1.0, 2.0], ArrayFaults(gain_db=2, coupling=0.2, position=0.05, noise_db=2)
    scenes = RandomScenes(num_sources=(0, 2), num_snapshots=10**7)
    wideband = SensorArray(ARRAY.positions, lengths)
    trials = scenes.draw(wideband, 12, faults=faults, generator=torch.Generator().manual_seed(0))
    assert set(trials.num_sources.tolist()) == {0, 1, 2}
    faulty, angles = faults.draw(ARRAY), trials.angles.nan_to_num()
    moved = torch.nn.functional.pad(ARRAY.positions, (0, 1)) + faulty.displacements
    for index, length in enumerate(lengths):
        plane = SensorArray(moved, length).steering(angles.double())
        steering = faulty.coupling @ (faulty.gains.unsqueeze(-1) * plane)
        expected = model_covariance(steering, trials.powers, noise_power=faulty.noise_power)
        torch.testing.assert_close(
            trials.covariance[:, index].cdouble(), expected, atol=0.02, rtol=0
        )


def test_scenes_without_sources_are_noise():
    trials = RandomScenes(num_sources=0, num_snapshots=10**7).draw(ARRAY, 2)
    assert trials.angles.shape == (2, 0)
    torch.testing.assert_close(trials.covariance[0], torch.eye(6) + 0j, atol=0.01, rtol=0)
