"""Weighted and robust covariances."""

import pytest
import torch
from noise_scenes import ARRAY, IMPULSES, draw, gaussian, with_impulses
from torch.testing import assert_close

from gcb_torch import GCB, LikelihoodRefinement, count_sources, robust_covariance, sample_covariance


def rmse(covariance, angles):
    return (
        (GCB(ARRAY, 2, refine=LikelihoodRefinement())(covariance).angles - angles)
        .square()
        .mean()
        .sqrt()
    )


def test_whole_weights_repeat_or_drop_snapshots():
    snapshots, counts = gaussian(3, 4, 6), torch.tensor([2, 0, 1, 3, 0, 1])
    expected = sample_covariance(snapshots.repeat_interleave(counts, -1))
    snapshots[..., 1] = torch.nan
    for shape in [(6,), (3, 6), (3, 1, 6), (3, 4, 6)]:
        assert_close(sample_covariance(snapshots, 0.1 * counts.expand(shape)), expected)


def test_weights_on_single_samples_keep_each_sensors_power_and_stay_semidefinite():
    snapshots, mask = gaussian(50, 1, 9) + 0.1 * gaussian(50, 4, 9), torch.rand(50, 4, 9) > 0.3
    mask[0, 2] = False
    covariance = sample_covariance(snapshots, mask)
    powers = (snapshots.abs().square() * mask).sum(-1) / mask.sum(-1).clamp_min(1)
    assert_close(covariance.diagonal(dim1=-2, dim2=-1).real, powers)
    assert torch.linalg.eigvalsh(covariance).min() > -1e-6


@pytest.mark.parametrize("shape", [(5,), (3, 5)])
def test_gradients_at_a_weight_of_zero(shape):
    snapshots, weights = gaussian(3, 5).cdouble(), torch.rand(shape, dtype=torch.float64) + 0.1
    inputs = snapshots.requires_grad_(), weights.requires_grad_()
    assert torch.autograd.gradcheck(sample_covariance, inputs)
    for zeros in (torch.arange(5) < 2, torch.rand(shape) < 0.5, torch.ones(5, dtype=torch.bool)):
        some = weights.detach().masked_fill(zeros, 0).requires_grad_()
        total = torch.view_as_real(sample_covariance(snapshots, some)).square().sum()
        assert all(each.isfinite().all() for each in torch.autograd.grad(total, (snapshots, some)))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (torch.ones(4), r"must be \(3, 6\)"),
        (torch.ones(4, 6), "one for each"),
        (-torch.ones(6), "negative"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        sample_covariance(gaussian(3, 4, 6), weights)


@pytest.mark.parametrize("decibels", [(0, 0), (40, 0)])
@pytest.mark.parametrize("kind", IMPULSES)
def test_each_kind_of_impulse_costs_under_twice_the_clean_error(kind, decibels):
    scene = draw(150, 100, decibels)
    clean, spoilt = (
        rmse(sample_covariance(scene.signal + scene.noise), scene.angles),
        with_impulses(scene, (kind,)),
    )
    assert (
        rmse(robust_covariance(spoilt), scene.angles)
        < 2 * clean
        < rmse(sample_covariance(spoilt), scene.angles)
    )


def test_all_kinds_together_leave_the_count_and_nearly_every_source():
    scene = draw(150, 200)
    covariance = robust_covariance(with_impulses(scene, IMPULSES))
    assert (count_sources(covariance, ARRAY, 200) == 2).float().mean() > 0.9
    assert ((GCB(ARRAY, 2)(covariance).angles - scene.angles).abs() < 3).float().mean() > 0.98


@pytest.mark.parametrize("length", [1, 3, 20, 200])
def test_clean_data_keep_their_error_and_their_scale(length):
    scene = draw(200, length, (20, 15))
    snapshots = (scene.signal + scene.noise) * 1e-9
    plain, robust = sample_covariance(snapshots), robust_covariance(snapshots)
    assert rmse(robust, scene.angles) < 1.1 * rmse(plain, scene.angles)
    assert (robust[:, 0, 0].real / plain[:, 0, 0].real).median() == pytest.approx(1, abs=0.01)


def test_gains_pass_through_and_bad_items_spoil_only_themselves():
    snapshots, gains = with_impulses(draw(4, 60), ("spikes",)).cdouble(), gaussian(8, 1).cdouble()
    expected = robust_covariance(snapshots) * gains * gains.mH
    snapshots[0], snapshots[1, 2, 3] = 0, torch.nan
    found = robust_covariance(snapshots * gains)
    assert_close(found[2:], expected[2:])
    assert not found[0].any() and found[1].isnan().any()


def test_the_robust_covariance_is_differentiable_and_never_reads_a_value():
    snapshots = with_impulses(draw(1, 9), ("spikes",))[:, :3].cdouble()
    assert torch.autograd.gradcheck(robust_covariance, [snapshots.requires_grad_()], fast_mode=True)
    for dead in (slice(1), slice(None)):
        some = snapshots.detach().cfloat()
        some[:, dead] = 0
        total = robust_covariance(some.requires_grad_()).real.sum()
        assert torch.autograd.grad(total, some)[0].isfinite().all()
    assert robust_covariance(gaussian(2, 5, 4, 30).to("meta")).shape == (2, 5, 4, 4)
