"""Each loss against its formula, or against where its minimum must be."""

import math

import pytest
import torch

from gcb_torch import (
    ULA,
    AzimuthGrid,
    DiagonalWeighting,
    ParabolicRefinement,
    SensorArray,
    SphereGrid,
    UnrolledGCB,
)
from gcb_torch.simulation import ArrayFaults, model_covariance
from gcb_torch.training import (
    huber_angle_loss,
    likelihood_loss,
    rms_angle_loss,
    spectrum_loss,
    subspace_loss,
)

NAN, ARRAY = math.nan, ULA(6)
TRUTH = torch.tensor([[-40.0, 10.0, 89.0], [25.0, NAN, NAN]], dtype=torch.float64)


def test_angle_losses_pair_wrap_and_skip_padding():
    angles = torch.tensor([[10.5, -89.0, -40.0], [NAN, 28.0, NAN]], requires_grad=True)
    rms, huber = (loss(angles, TRUTH, period=180) for loss in (rms_angle_loss, huber_angle_loss))
    assert rms.item() == pytest.approx((math.sqrt((0.25 + 4) / 3) + 3) / 2)
    assert huber.item() == pytest.approx((0.125 + 1.5 + 2.5) / 4)
    (gradient,) = torch.autograd.grad(huber, angles)
    assert (4 * gradient).tolist() == [[0.5, 1, 0], [0, 1, 0]]


def test_angle_losses_count_a_missed_source_and_are_smooth_at_zero():
    assert rms_angle_loss(torch.tensor([NAN]), torch.tensor([3.0])) == 90
    angles = TRUTH.clone().requires_grad_()
    (rms_angle_loss(angles, TRUTH) + huber_angle_loss(angles, TRUTH)).backward()
    assert not angles.grad.any()


def test_the_spectrum_loss_is_a_cross_entropy():
    grid = AzimuthGrid(-180, 179, 1)
    assert spectrum_loss(torch.ones(2, 4, 360), TRUTH, grid).item() == pytest.approx(math.log(360))
    bump = (-(((grid.angles - 179.5 + 180) % 360 - 180) ** 2) / 18).exp()
    entropy = math.log(3 * math.sqrt(2 * math.pi * math.e))
    loss = spectrum_loss(7 * bump, torch.tensor([179.5]), grid, width=3)
    assert loss.item() == pytest.approx(entropy, rel=1e-3)
    with pytest.raises(ValueError, match="spectrum must have the shape"):
        spectrum_loss(torch.ones(3, 360), TRUTH, grid)


def test_the_spectrum_loss_takes_two_angles_and_empty_spectra():
    grid, truth = SphereGrid(10), torch.tensor([[[30.0, 40.0]]])
    peaked = (-(grid.angles - truth).square().sum(-1) / 200).exp()[None]
    assert spectrum_loss(peaked, truth, grid) < spectrum_loss(peaked.roll(2, -1), truth, grid)
    empty = torch.zeros_like(peaked, requires_grad=True)
    spectrum_loss(empty, truth, grid).backward()
    assert empty.grad.isfinite().all()


def test_the_subspace_loss_is_the_distance_from_the_projector():
    steering = ARRAY.steering(TRUTH)
    known = steering.nan_to_num()
    assert subspace_loss(5 * known @ torch.linalg.pinv(known), steering) < 1e-9
    # From K / N times the identity, it is √(K (N − K) / N).
    white = torch.eye(6, dtype=steering.dtype).expand(2, 6, 6)
    assert subspace_loss(white, steering).item() == pytest.approx((1.5**0.5 + (5 / 6) ** 0.5) / 2)


def test_the_likelihood_is_the_gaussian_one_and_least_at_the_true_faults():
    faulty = ArrayFaults(gain_db=2, phase_deg=40, noise_db=4, position=0.05).draw(ARRAY)
    present, angles = TRUTH.isfinite(), TRUTH.nan_to_num()
    covariance = model_covariance(
        faulty.steering(angles), present * 2.0, noise_power=faulty.noise_power
    )
    covariance = covariance / covariance.diagonal(dim1=1, dim2=2).mean(1)[:, None, None]
    weighting = DiagonalWeighting.known(faulty.gains, faulty.noise_power)
    positions = torch.nn.functional.pad(ARRAY.positions, (0, 1)) + faulty.displacements
    steering = SensorArray(positions.requires_grad_()).steering(angles) * present[:, None]

    loss = likelihood_loss(covariance, steering, weighting)
    assert loss.item() == pytest.approx(covariance.logdet().real.mean().item(), abs=1e-3)
    gradients = torch.autograd.grad(loss, [positions, *weighting.parameters()])
    assert max(gradient.abs().max() for gradient in gradients) < 1e-3
    assert likelihood_loss(covariance, steering) > loss + 1


def test_the_likelihood_survives_bad_and_singular_trials():
    steering, weighting = ARRAY.steering(TRUTH[:1].expand(3, 3)), DiagonalWeighting(6)
    covariance = torch.ones(3, 6, 6) * torch.tensor([1, 0, NAN])[:, None, None] + 0j
    likelihood_loss(covariance, steering, weighting).backward()
    assert all(weights.grad.isfinite().all() for weights in weighting.parameters())


@pytest.mark.parametrize("loss", [huber_angle_loss, rms_angle_loss])
def test_two_angles_without_elevation_do_not_pass_in_silence(loss):
    angles = torch.tensor([[[10.0, 50.0], [100.0, 30.0]]])
    with pytest.raises(ValueError, match="elevation=True"):
        loss(angles, torch.tensor([[[12.0, 50.0], [100.0, 33.0]]]))
    with pytest.warns(UserWarning, match="elevation=True"):
        loss(angles[:, :1], angles[:, :1])
    azimuths = torch.tensor([[[10.0, 50.0], [-20.0, 30.0]]])
    assert loss(azimuths + 1, azimuths) == loss(azimuths[0] + 1, azimuths[0])


def test_a_batch_with_no_gradient_gets_a_warning():
    model = UnrolledGCB(ULA(4), 1, refine=ParabolicRefinement())
    lopsided, truth = torch.ones(3, 4, 4).triu().requires_grad_(), torch.zeros(3, 1)
    with pytest.warns(UserWarning, match="not Hermitian"):
        huber_angle_loss(model(lopsided).angles, truth)
    with pytest.warns(UserWarning, match="not Hermitian"):
        spectrum_loss(model.spectrum(lopsided), truth, model.grid)
