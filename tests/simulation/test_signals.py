import pytest
import torch
from scipy import stats

from gcb_torch import ULA, URA, SensorArray, sample_covariance
from gcb_torch.simulation import (
    ArrayFaults,
    FixedScene,
    model_covariance,
    simulate_covariance,
    simulate_snapshots,
)

WAVEFORMS = ["gaussian", "constant_modulus"]
STEERING = ULA(5).steering([-20.0, 5.0, 40.0])
CORRELATIONS = {
    "uncorrelated": None,
    "correlated": [[1, 0.6j, 0], [-0.6j, 1, 0.3], [0, 0.3, 1]],
    "coherent": [[1, 0, 1j], [0, 1, 0], [-1j, 0, 1]],
}


@pytest.mark.parametrize("waveform", WAVEFORMS)
@pytest.mark.parametrize("correlation", CORRELATIONS.values(), ids=CORRELATIONS)
def test_snapshots_have_the_snr_and_correlation_asked_for(waveform, correlation):
    snr_db, noise = torch.tensor([-3.0, 0.0, 10.0], dtype=torch.float64), 0.25
    snapshots = simulate_snapshots(
        *(STEERING, noise * 10 ** (snr_db / 10), 100_000),
        noise_power=noise,
        correlation=correlation,
        waveform=waveform,
    )
    unmix = torch.linalg.pinv(STEERING)
    signals = unmix @ snapshots
    measured_noise = (snapshots - STEERING @ signals).abs().square().mean() * 5 / 2
    sources = sample_covariance(signals) - measured_noise * unmix @ unmix.mH
    powers = sources.diagonal().real
    assert measured_noise.item() == pytest.approx(noise, rel=0.01)
    torch.testing.assert_close(10 * (powers / measured_noise).log10(), snr_db, atol=0.1, rtol=0)
    expected = torch.tensor(correlation) if correlation else torch.eye(3)
    assert (sources / torch.outer(powers, powers).sqrt() - expected).abs().max() < 0.02
    assert (snapshots @ snapshots.T / 100_000).abs().max() < 0.05, "circular"


def test_coherent_sources_of_constant_modulus_are_copies():
    signals = simulate_snapshots(
        *(torch.eye(3), [4, 1, 9], 50),
        noise_power=0,
        correlation=CORRELATIONS["coherent"],
        waveform="constant_modulus",
    )
    torch.testing.assert_close(signals.abs(), torch.tensor([[2.0], [1], [3]]).expand(3, 50))
    torch.testing.assert_close(signals[2] / 3, -1j * signals[0] / 2)


@pytest.mark.parametrize("waveform", WAVEFORMS)
@pytest.mark.parametrize("length", [1, 2, 4, 30])
def test_a_drawn_covariance_has_the_law_of_the_snapshots(waveform, length):
    scene = {
        "noise_power": [1, 2, 0.5, 1, 3],
        "correlation": CORRELATIONS["coherent"],
        "waveform": waveform,
        "batch_shape": (3000,),
    }

    def statistics(covariance):
        eigenvalues = torch.linalg.eigvalsh(covariance)
        assert ((eigenvalues > 1e-11).sum(-1) == min(length, 5)).all()
        beam = (STEERING[:, 0].conj() @ covariance @ STEERING[:, 0]).real
        entries = covariance[:, 4, 4].real, covariance[:, 0, 3].real, covariance[:, 1, 2].imag
        return eigenvalues[:, -1], eigenvalues[:, -min(length, 5)], beam, *entries

    direct = statistics(simulate_covariance(STEERING, [2, 1, 3], length, **scene))
    slow = statistics(sample_covariance(simulate_snapshots(STEERING, [2, 1, 3], length, **scene)))
    assert min(stats.ks_2samp(*pair).pvalue for pair in zip(direct, slow, strict=True)) > 1e-3


def test_gaussian_covariances_have_wisharts_mean_and_variance():
    exact = model_covariance(STEERING, [2, 1, 3])
    drawn = simulate_covariance(STEERING, [2, 1, 3], 8, batch_shape=(20_000,))
    assert (drawn.mean(0) - exact).abs().max() < 0.06
    assert (drawn.var(0) / (7 * 7 / 8) - 1).abs().max() < 0.05


@pytest.mark.parametrize("simulate", [simulate_snapshots, simulate_covariance])
def test_batches_broadcast_and_a_generator_repeats(simulate):
    def draw():
        steering, powers = STEERING.to(torch.complex64), torch.ones(2, 1, 3)
        return simulate(
            steering, powers, 5, batch_shape=(4,), generator=torch.Generator().manual_seed(3)
        )

    assert (draw().shape, draw().dtype) == ((2, 4, 5, 5), torch.complex64)
    assert torch.equal(draw(), draw())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"powers": [-3, 0, 1]}, "linear"),
        ({"powers": [1, 1]}, "powers"),
        ({"num_snapshots": 0}, "num_snapshots"),
        ({"waveform": "qpsk"}, "waveform"),
        ({"correlation": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "semidefinite"),
    ],
)
def test_wrong_calls_name_the_argument(change, message):
    with pytest.raises(ValueError, match=message):
        simulate_covariance(STEERING, **{"powers": 1, "num_snapshots": 9, **change})


def test_a_fixed_scene_draws_what_it_says():
    array, faults = URA(2, 2), ArrayFaults(gain_db=2, phase_deg=30, noise_db=2)
    scene = FixedScene(
        angles=[(10, 20), (10, 50)],
        separation=30,
        snr_db=3,
        relative_db=[-3, 7],
        correlated=[0, 1],
        correlation=0.5,
        num_snapshots=10**8,
    )
    trials = scene.draw(array, 2, faults=faults)
    exact = model_covariance(
        trials.gains[0, :, None] * array.steering([10, 40], [20, 50]),
        [1, 10],
        noise_power=trials.noise_power[0],
        correlation=[[1, 0.5], [0.5, 1]],
    )
    assert (trials.covariance - exact).abs().max() < 0.02
    assert trials.angles[1].tolist() == [[10, 20], [40, 50]]
    wideband = SensorArray(array.positions, [1, 2, 3])
    assert scene.draw(wideband, 2).covariance.shape == (2, 3, 4, 4)


def test_a_fixed_scene_takes_tuples_and_arrays():
    scene = FixedScene(angles=(0, 20, 40), relative_db=10 * torch.arange(3), correlated=(0, 2))
    trials = scene.draw(ULA(4), 1)
    assert trials.powers[0].tolist() == pytest.approx([1, 10, 100])
    assert trials.correlation[0, 0].tolist() == [1, 0, 1]
