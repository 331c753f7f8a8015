"""CyclicGCB with no score: its formula, its limits, and more sources than sensors."""

import pytest
import torch
from scenes import DTYPES, assert_angles, drawn, exact, linear
from torch.testing import assert_close

import gcb_torch as gt
from gcb_torch._utils import devices
from gcb_torch.evaluation import angle_errors, cramer_rao_bound
from gcb_torch.simulation import RandomScenes, simulate_snapshots

GRID = gt.AzimuthGrid(-60, 60, 0.5)
NESTED = gt.SensorArray([[0, -0.5 * place] for place in (0, 1, 2, 3, 7, 11)])
CROWD = [-52.2, -33.1, -16.4, -1.3, 14.6, 32.8, 51.1]


def cyclic(array, count, grid=GRID, **options):
    return gt.CyclicGCB(array, count, grid=grid, refine=gt.ParabolicRefinement(), **options)


def test_the_spectrum_is_the_ratio_with_the_true_q_of_the_other_source():
    array, angles, decibels = gt.ULA(8), [-24.0, 31.0], [10.0, 3.0]
    covariance, steering, ratios = exact(array, angles, decibels), array.steering(GRID.angles), []
    for other in (0, 1):
        weights = torch.linalg.solve(exact(array, [angles[other]], decibels[other]), steering)
        output = torch.linalg.vecdot(weights, covariance @ weights, dim=0)
        ratios.append((output / torch.linalg.vecdot(steering, weights, dim=0)).real)
    assert_close(cyclic(array, 2).spectrum(covariance), torch.maximum(*ratios), rtol=2e-3, atol=0)


def test_it_beats_the_likelihood_refinement_at_the_threshold():
    scenes = RandomScenes(
        num_sources=3, min_separation=4, snr_db=-7, power_spread_db=3, num_snapshots=40
    )
    trials = scenes.draw(gt.ULA(8), 600)
    likelihood = gt.GCB(gt.ULA(8), 3, grid=GRID, refine=gt.LikelihoodRefinement())
    ours, theirs = (
        angle_errors(each(trials.covariance).angles, trials.angles).norm(dim=-1).mean()
        for each in (cyclic(gt.ULA(8), 3), likelihood)
    )
    assert ours < 0.85 * theirs


def test_sweeps_take_it_to_the_bound():
    array, angles = gt.ULA(12), [-4.1, 5.2, 16.3]
    covariance = drawn(array, angles, 10.0, 100, (200,))
    bound = cramer_rao_bound(array, angles, linear([10.0] * 3), 100).square().mean().sqrt()
    once, swept = (
        (cyclic(array, 3, sweeps=sweeps)(covariance).angles - torch.tensor(angles)).square().mean()
        for sweeps in (0, 3)
    )
    assert swept.sqrt() < 1.15 * bound < once.sqrt() / 2


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_source_50_db_under_one_between_the_grids_points(dtype):
    covariance = drawn(gt.ULA(12), [-20.23, 31.1], [50.0, 0.0], 100, (8,)).to(dtype)
    assert_angles(cyclic(gt.ULA(12), 2)(covariance), [-20.23, 31.1], 0.6)


@pytest.mark.parametrize("dtype", DTYPES)
def test_more_sources_than_sensors_with_their_powers(dtype):
    decibels = torch.tensor([3.0, 0, 2, 5, 1, 4, 0])
    covariance = exact(NESTED, CROWD, decibels).to(dtype)
    estimate = cyclic(NESTED, 7, sweeps=6)(covariance).check()
    assert_angles(estimate, CROWD, 0.1)
    assert_close(estimate.powers.double(), linear(decibels), rtol=0.1, atol=0)
    assert estimate.noise_power.item() == pytest.approx(1, rel=0.1)


def test_single_precision_alone_finds_sources_beside_40_db(monkeypatch):
    angles = [-20.23, 10.1, 31.1]
    covariance = drawn(gt.ULA(12), angles, [0.0, 40.0, 0.0], 100, (8,)).cfloat()
    estimator = cyclic(gt.ULA(12), 3)
    monkeypatch.setattr(devices, "SINGLE_PRECISION_DEVICES", {"cpu"})
    assert_angles(estimator(covariance), angles, 0.6)


def test_a_crowd_takes_counts_masks_a_weighting_and_bad_items():
    noise = exact(NESTED, [-70.0], 5.0)
    crowd, few = (noise + exact(NESTED, some, 5.0, noise_power=0.0) for some in (CROWD, CROWD[:2]))
    sensors = torch.ones(5, 6, dtype=torch.bool)
    sensors[2:4, 1] = False
    estimator = cyclic(NESTED, 7, sweeps=5, weighting=gt.NoiseWeighting.known(noise))
    batch = torch.stack([crowd, few, few, crowd, crowd * torch.nan]).requires_grad_()
    estimate = estimator(batch, [7, 2, 2, 7, 7], sensors=sensors)
    assert estimate.status.tolist() == [0, 0, 0, gt.Status.TOO_FEW_SENSORS, gt.Status.NOT_FINITE]
    assert_angles(estimate[0], CROWD, 0.3)
    assert_angles(estimate[1:3], CROWD[:2] + [torch.nan] * 5, 0.1)
    assert_close(estimate.powers[1:3, :2], linear(5.0).expand(2, 2), rtol=0.05, atol=0)
    (estimate.angles.nansum() + estimate.powers.sum()).backward()
    assert batch.grad.isfinite().all() and batch.grad[0].any() and not batch.grad[3:].any()


def test_more_sources_than_sensors_in_two_angles():
    array = gt.SensorArray([[0, 0], [0.5, 0], [0, 0.5], [1.5, 0.2], [0.3, 1.4], [-0.8, -0.9]])
    azimuths, elevations = [-150.0, -90, -30, 30, 90, 150], [35.0, 60, 30, 55, 40, 65]
    covariance = exact(array, azimuths, [6.0, 5, 4, 3, 2, 1], elevations)
    estimate = cyclic(array, 6, gt.SphereGrid(1.5, 20), sweeps=4)(covariance)
    assert_angles(estimate, torch.tensor([azimuths, elevations]).T, 1)


def test_what_cannot_be_done_is_refused():
    assert gt.CyclicGCB(NESTED, 11).num_sources == 11
    for count in (12, 10**9):
        with pytest.raises(ValueError, match="at most 11"):
            gt.CyclicGCB(NESTED, count)
    with pytest.raises(ValueError, match="ParabolicRefinement"):
        gt.CyclicGCB(NESTED, 7, refine=gt.LikelihoodRefinement())
    with pytest.raises(ValueError, match="sweeps"):
        gt.CyclicGCB(NESTED, 2, sweeps=-1)
    with pytest.raises(ValueError, match="stop needs a score"):
        gt.CyclicGCB(NESTED, 2, stop=True)
    with pytest.raises(TypeError, match="LearnedScore"):
        gt.CyclicGCB(NESTED, 2, score=gt.LearnedScore)
    with pytest.raises(ValueError, match="narrowband"):
        gt.CyclicGCB(gt.SensorArray(NESTED.positions, [1.0, 1.2]), 2)


@pytest.mark.parametrize(("count", "learned"), [(2, False), (6, False), (2, True)])
def test_gradcheck(count, learned):
    score = gt.LearnedScore(4, 1) if learned else None
    weighting = gt.DiagonalWeighting(6)
    model = cyclic(NESTED, count, gt.AzimuthGrid(-60, 60, 2), score=score, weighting=weighting)
    model.sweeps = 1
    angles = torch.tensor(CROWD[:count], dtype=torch.float64)
    snapshots = simulate_snapshots(NESTED.steering(angles), 5.0, 30)

    def outputs(snapshots, *_):
        estimate = model(gt.sample_covariance(snapshots))
        return estimate.angles, estimate.powers, estimate.noise_power

    inputs = (snapshots.requires_grad_(), *model.double().parameters())
    assert all(each.requires_grad for each in outputs(*inputs))
    assert torch.autograd.gradcheck(outputs, inputs, eps=1e-6, atol=1e-5, fast_mode=True)
