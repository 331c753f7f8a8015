"""No derivative is silently wrong, and no hidden chunk changes what a network sees."""

import pytest
import torch
from scenes import drawn
from torch import nn
from torch.autograd import forward_ad
from torch.nn.utils import parametrize
from torch.testing import assert_close

import gcb_torch as gt

ARRAY = gt.ULA(6)


def along_a_line(refine):
    covariance, change = drawn(ARRAY, [-24.0, 31.0], 5.0, 40, (2,))
    estimator = gt.GCB(ARRAY, 2, refine=refine)
    return lambda step: estimator(covariance + step * change).angles[0]


def differences(angle, step=1e-3):
    before, here, after = (angle(torch.tensor(n * step).double()) for n in (-1, 0, 1))
    return (after - before) / (2 * step), (after - 2 * here + before) / step**2


@pytest.mark.parametrize("error", [0.0, 0.1])
def test_the_likelihood_is_right_in_forward_mode_and_refuses_second_derivatives(error):
    angle, zero = along_a_line(gt.LikelihoodRefinement(error)), torch.zeros((), dtype=torch.float64)
    slope = differences(angle)[0]
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(angle(forward_ad.make_dual(zero, zero + 1))).tangent
    assert_close(tangent, slope, rtol=1e-3, atol=0)
    (first,) = torch.autograd.grad(angle(zero.requires_grad_()), zero, create_graph=True)
    assert_close(first, slope, rtol=1e-3, atol=0)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.grad(first, zero)


def test_torch_func_gets_the_same():
    angle, zero = along_a_line(gt.LikelihoodRefinement()), torch.zeros((), dtype=torch.float64)
    assert_close(
        torch.func.jvp(angle, (zero,), (zero + 1,))[1], differences(angle)[0], rtol=1e-3, atol=0
    )
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.func.hessian(angle)(zero)


def test_the_unrolled_likelihood_has_second_derivatives_and_trains_all_its_parameters():
    refine = gt.UnrolledLikelihood(2, steps=1, final_steps=1).double()
    angle, zero = along_a_line(refine), torch.zeros((), dtype=torch.float64)
    second = torch.autograd.functional.hessian(angle, zero)
    assert_close(second, differences(angle)[1], rtol=1e-3, atol=0)
    angle(zero).backward()
    assert all(each.grad.isfinite().all() for each in refine.parameters())
    assert all(each.grad.any() for each in (refine.log_sizes, refine.log_temperatures))


def test_a_batch_norm_sees_the_whole_batch():
    class Normed(nn.Module):
        def __init__(self):
            super().__init__()
            self.norm = nn.BatchNorm1d(6)

        def forward(self, covariance):
            self.norm(covariance.real.float())
            return covariance

    estimator = gt.UnrolledGCB(ARRAY, 2, front=Normed())
    with gt.device_limits(memory=1):
        estimator(drawn(ARRAY, [-24.0, 31.0], 5.0, 40, (5,)))
    assert estimator.front.norm.num_batches_tracked == 1


def test_a_wavelength_can_be_learned():
    array = gt.SensorArray(ARRAY.positions, nn.Parameter(torch.tensor(1.0).double()))
    estimator = gt.GCB(array, 1, refine=gt.LikelihoodRefinement())
    (angle,) = estimator(drawn(ARRAY, [30.0], 30.0, 100)).angles
    angle.backward()
    # sin θ is proportional to the wavelength.
    assert_close(array.wavelength.grad, angle.detach().deg2rad().tan().rad2deg())
    assert [name for name, _ in estimator.named_parameters()] == ["array.wavelength"]


def test_positions_computed_from_a_parameter_are_followed_or_refused():
    class Stretch(nn.Module):
        def __init__(self):
            super().__init__()
            self.factor = nn.Parameter(torch.tensor(1.0))

        def forward(self, positions):
            return self.factor * positions

    stretch, covariance = Stretch(), drawn(ARRAY, [30.0], 30.0, 100)
    live = gt.SensorArray(nn.Parameter(ARRAY.positions.clone(), requires_grad=False))
    parametrize.register_parametrization(live, "positions", stretch)
    stale = gt.SensorArray(stretch(ARRAY.positions))
    followed, refused = (gt.GCB(each, 1, refine=gt.ParabolicRefinement()) for each in (live, stale))
    refused(covariance).angles.backward()
    with torch.no_grad():
        stretch.factor.fill_(0.5 / 0.8)
    assert followed(covariance).angles.item() == pytest.approx(53.13, abs=0.1)
    with pytest.raises(RuntimeError, match="has changed since"):
        refused(covariance)
