"""Random scenes whose noise is not white and Gaussian."""

import math

import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import gcb_torch as gt
from gcb_torch.evaluation import cramer_rao_bound
from gcb_torch.evaluation.efficiency import efficient_errors
from gcb_torch.simulation import ArrayFaults, RandomScenes, model_covariance

ARRAY = gt.ULA(6)


def noise_alone(trials=100, **options):
    return RandomScenes(num_sources=0, num_snapshots=1000, **options).draw(ARRAY, trials)


def test_diffuse_noise_has_bessels_coherence():
    trials, lags = noise_alone(noise_field_db=10), torch.arange(6).double()
    expected = 10 * torch.special.bessel_j0(math.pi * (lags - lags[:, None])) + torch.eye(6)
    assert_close(trials.noise_covariance[0], expected.cdouble(), atol=1e-5, rtol=0)
    assert_close(trials.covariance.mean(0), expected.cfloat(), atol=0.15, rtol=0)


def test_each_trial_may_have_an_interferer_of_its_own():
    trials = noise_alone(noise_field_db=20, noise_azimuth=(10, 40), noise_width=0)
    heard = gt.GCB(ARRAY, 1)(trials.covariance).angles
    assert_close(
        heard.double(), gt.GCB(ARRAY, 1)(trials.noise_covariance).angles, atol=0.11, rtol=0
    )
    assert 9.9 < heard.min() < 12 < 38 < heard.max() < 40.1


def test_heavy_tails_are_students():
    samples = noise_alone(tail_freedom=3).snapshots[:, 0].real.flatten() * math.sqrt(2)
    assert stats.kstest(samples, "t", (3,)).pvalue > 0.01


@pytest.mark.parametrize(("name", "sensors_struck"), [("spikes", 1), ("bursts", 6)])
def test_impulses_have_their_share_and_power(name, sensors_struck):
    powers = noise_alone(**{name: 0.01}, impulse_db=60).snapshots.abs().square()
    struck = powers > 100
    assert struck.float().mean() == pytest.approx(0.01, rel=0.1)
    assert powers[struck].mean() == pytest.approx(1e6, rel=0.1)
    assert struck.sum(1)[struck.any(1)].float().mean() == pytest.approx(sensors_struck, abs=0.1)


def test_coarse_samples_have_few_levels_and_one_bit_follows_the_arcsine_law():
    for bits in (2, 1):
        trials = noise_alone(bits=bits, noise_field_db=5, noise_width=30, noise_azimuth=20)
        assert len(torch.view_as_real(trials.snapshots[0]).unique()) == 2**bits
    measured, true = trials.covariance.mean(0), trials.noise_covariance[0].cfloat()
    restored = torch.view_as_real(measured / measured[0, 0] * math.pi / 2).sin()
    assert_close(restored, torch.view_as_real(true / true[0, 0]), atol=0.01, rtol=0)


def test_the_bound_is_that_of_the_living_sensors_in_their_noise():
    scenes = RandomScenes(num_sources=2, dead_sensors=(1, 2), noise_field_db=5, noise_width=40)
    trials = scenes.draw(ARRAY, 40)
    alive = trials.covariance.diagonal(dim1=1, dim2=2) != 0
    assert set(alive.sum(1).tolist()) == {4, 5}
    assert not alive.all(0).any()
    angles, noise = trials.angles[0], trials.noise_covariance[0, alive[0]][:, alive[0]]
    smaller = gt.SensorArray(ARRAY.positions[alive[0]], ARRAY.wavelength)
    bound = cramer_rao_bound(smaller, angles, 1.0, 100, noise_covariance=noise)
    assert_close(efficient_errors(ARRAY, trials)[0][0], bound)


@pytest.mark.parametrize("kind", ["wideband", "near"])
def test_all_of_it_together_is_seeded(kind):
    array = gt.SensorArray(ARRAY.positions, torch.tensor([1.0, 1.5]))
    array = gt.NearFieldArray(ARRAY.positions, 1.0, distances=(5, 10)) if kind == "near" else array
    scenes = RandomScenes(
        num_sources=(1, 2),
        num_snapshots=(20, 50),
        distance=(5, 10) if kind == "near" else None,
        noise_field_db=(0, 10),
        noise_azimuth=(-30, 30),
        noise_width=20,
        tail_freedom=4,
        spikes=0.01,
        bursts=0.01,
        bits=2,
        dead_sensors=1,
    )
    faults = ArrayFaults(gain_db=1, coupling=0.1, seed=None)
    first, second = (
        scenes.draw(array, 70, faults=faults, generator=torch.Generator().manual_seed(1))
        for _ in range(2)
    )
    assert torch.equal(first.snapshots, second.snapshots)
    samples = first.snapshots[-1, ..., : first.num_snapshots[-1]]
    assert_close(gt.sample_covariance(samples), first.covariance[-1])
    assert efficient_errors(array, first)[0][:, 0].median() > 0


@pytest.mark.parametrize(
    "options",
    [{"bits": 3}, {"spikes": 2}, {"noise_width": 30}, {"tail_freedom": 0}, {"dead_sensors": 6}],
)
def test_a_wrong_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        noise_alone(**options)


def test_snapshots_on_request_have_the_same_sources_and_their_covariance():
    scenes, array = (
        RandomScenes(num_sources=(1, 2), snr_db=5, num_snapshots=(3000, 4000)),
        gt.ULA(4),
    )
    plain, sampled = (
        scenes.draw(array, 40, generator=torch.Generator().manual_seed(1), snapshots=wanted)
        for wanted in (False, True)
    )
    torch.testing.assert_close(sampled.angles, plain.angles, equal_nan=True)
    products = sampled.snapshots @ sampled.snapshots.mH / sampled.num_snapshots[:, None, None]
    torch.testing.assert_close(products, sampled.covariance, atol=1e-3, rtol=0)
    exact = model_covariance(array.steering(plain.angles.nan_to_num()), plain.powers)
    assert (sampled.covariance - exact).abs().max() < 0.6


def test_bursts_from_a_direction_and_shares_that_differ_between_trials():
    options = {"bursts": (0.1, 0.5), "burst_azimuth": 20, "impulse_db": 50, "num_snapshots": 2000}
    trials = RandomScenes(num_sources=(0, 1), **options).draw(gt.ULA(4), 30)
    wave = gt.ULA(4).steering(torch.tensor([20.0]))
    scaled = trials.covariance / trials.covariance[:, :1, :1]
    torch.testing.assert_close(scaled, (wave @ wave.mH).expand_as(scaled), atol=0.01, rtol=0)
    shares = (trials.snapshots[:, 0].abs() > 10).float().mean(-1)
    assert 0.07 < shares.min() < 0.2 and 0.4 < shares.max() < 0.54


def test_each_trial_draws_the_width_of_its_field():
    def neighbours(width):
        return noise_alone(noise_field_db=0, noise_width=width).noise_covariance[:, 0, 1].real

    narrow, drawn, wide = neighbours(10), neighbours((10, 80)), neighbours(80)
    assert ((wide < drawn) & (drawn < narrow + 1e-4)).all()
    assert len(drawn.unique()) == len(drawn) > 1


def test_a_narrow_lobe_has_a_gaussians_correlation():
    row = noise_alone(noise_field_db=0, noise_width=10, noise_lobe=True).noise_covariance[0, 0, 1:]
    deviation = torch.tensor(10 / 2.355).deg2rad()
    expected = (-(torch.pi * torch.arange(1, len(row) + 1) * deviation).square() / 2).exp()
    torch.testing.assert_close(row.real.float(), expected, atol=0.01, rtol=0)
