"""Grids whose axes are not an azimuth and then an elevation."""

import math
from dataclasses import dataclass

import pytest
import torch
from torch.testing import assert_close

import gcb_torch as gt
from gcb_torch.audio.gcb import hear_and_assess
from gcb_torch.evaluation import assess
from gcb_torch.geometry.axes import Axis
from gcb_torch.geometry.grids import Grid
from gcb_torch.simulation import model_covariance, simulate_covariance

DELAY = Axis("delay", "ns", 0.0, 400.0, 4.0, (0.0, 400.0))
(AZIMUTH,) = gt.AzimuthGrid(-180, 180, 3).axes
ANTENNAS = gt.UCA(5, 0.4)


@dataclass(frozen=True)
class Lattice(Grid):
    given: tuple

    @property
    def axes(self):
        return self.given


class Tones(gt.SensorArray):
    """Each antenna at six frequencies 2 MHz apart, so that delays repeat after 500 ns."""

    extra_axis, delays = "delay", (0.0, 400.0)

    def __init__(self, detached=False):
        super().__init__(ANTENNAS.positions.repeat_interleave(6, 0))
        self.detached = detached

    def steering(self, angles, elevation=None, delay=0.0):
        delay = torch.as_tensor(delay, dtype=torch.float64).unsqueeze(-2)
        turns = 0.002 * (torch.arange(30) % 6).unsqueeze(-1) * delay
        turns = turns.detach() if self.detached else turns
        return super().steering(angles, elevation) * torch.exp(-2j * math.pi * turns)


# Each grid, with the true azimuths and delays in the order of the answer.
SCENES = {
    "delay alone": ((DELAY,), [0.0, 0.0], [41.3, 261.0]),
    "delay first": ((DELAY, AZIMUTH), [-100.7, 170.2], [261.0, 41.3]),
    "delay last": ((AZIMUTH, DELAY), [-100.7, 170.2], [261.0, 41.3]),
}
REFINEMENTS = {
    "none": (None, 4.0),
    "parabolic": (gt.ParabolicRefinement(), 2.0),
    "learned": (gt.LearnedRefinement(), 4.0),
    "likelihood": (gt.LikelihoodRefinement(), 1e-3),
    "robust": (gt.LikelihoodRefinement(0.1), 1e-2),
    "unrolled": (gt.UnrolledLikelihood(2), 1e-2),
}


def scene(name):
    axes, azimuths, delays = SCENES[name]
    truth = torch.tensor([delays if axis is DELAY else azimuths for axis in axes]).double()
    return Lattice(axes), Tones().steering(azimuths, delay=delays), truth.T.squeeze(-1)


@pytest.mark.parametrize("refinement", REFINEMENTS)
@pytest.mark.parametrize("name", SCENES)
def test_a_delay_is_no_azimuth(name, refinement):
    (grid, steering, truth), (refine, tolerance) = scene(name), REFINEMENTS[refinement]
    estimate = gt.GCB(Tones(), 2, grid=grid, refine=refine)(model_covariance(steering, 10.0))
    assert_close(estimate.check().angles, truth, atol=tolerance, rtol=0)


@pytest.mark.parametrize("name", SCENES)
@pytest.mark.slow
def test_counts_and_error_bars_follow_the_axes(name):
    grid, steering, truth = scene(name)
    torch.manual_seed(0)
    covariance = simulate_covariance(steering.expand(60, -1, -1), 1.0, 100)
    estimate = gt.find_sources(covariance, Tones(), 100, grid=grid, max_sources=2)
    assert (gt.count_sources(covariance[:8], Tones(), 100, grid=grid) == 2).all()
    assessment = assess(covariance, Tones(), estimate, 100, grid=grid)
    assert assessment.significant.all()
    scatter = (estimate.angles - truth).square().mean(0).sqrt()
    # The scatter of 60 trials is itself uncertain by 9%.
    assert_close(assessment.errors.mean(0), scatter, rtol=0.3, atol=0)


def test_an_azimuth_in_second_place_has_no_edge():
    covariance = model_covariance(Tones().steering([-171.0, 178.9], delay=[300.0, 60.0]), 10.0)
    first, second = (
        gt.Bartlett(Tones(), 6, grid=Lattice(axes), refine=gt.ParabolicRefinement())(covariance)
        for axes in ((AZIMUTH, DELAY), (DELAY, AZIMUTH))
    )
    assert_close(second.angles.flip(-1), first.angles)


def test_an_elevation_may_follow_a_delay():
    grid = Lattice((DELAY, *gt.SphereGrid(10).axes))
    covariance = model_covariance(Tones().steering([120.0], [35.0], delay=[261.0]), 10.0)
    estimate = gt.GCB(Tones(), 1, grid=grid, refine=gt.LikelihoodRefinement())(covariance)
    assert estimate.angles[0].tolist() == pytest.approx([261.0, 120.0, 35.0], abs=1e-3)


def test_a_distance_may_come_first():
    array = gt.NearFieldArray(gt.ULA(12).positions, distances=(4, 40))
    usual = gt.DistanceGrid(gt.AzimuthGrid(-60, 60, 1), 4, 40)
    torch.manual_seed(0)
    covariance = simulate_covariance(array.steering([-30.0, 20.0], distance=[6.0, 9.0]), 10.0, 100)
    answers = []
    for grid in (usual, Lattice(usual.axes[::-1])):
        estimate = gt.GCB(array, 2, grid=grid, refine=gt.LikelihoodRefinement())(covariance)
        answers.append((vars(estimate), vars(assess(covariance, array, estimate, grid=grid))))
    assert_close(*answers, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("detached", [False, True])
def test_a_delay_of_zero_has_a_derivative(detached):
    array = Tones(detached)
    rates = -2j * math.pi * 0.002 * (torch.arange(30) % 6).double().unsqueeze(-1)
    derivatives = array.steering_derivatives([20.0], delay=[0.0])[..., 1]
    assert_close(derivatives, rates * array.steering([20.0], delay=[0.0]), atol=1e-6, rtol=1e-6)


def test_axes_that_the_array_does_not_take_are_refused():
    with pytest.raises(ValueError, match="extra_axis"):
        gt.GCB(ANTENNAS, 1, grid=Lattice((DELAY,)))
    with pytest.raises(ValueError, match="an elevation after it"):
        gt.GCB(ANTENNAS, 1, grid=Lattice(gt.SphereGrid(10).axes[::-1]))
    with pytest.raises(ValueError, match="pass a grid"):
        gt.GCB(Tones(), 1)


def test_sound_is_found_and_assessed_with_the_speed_first():
    front = gt.WidebandCovariance(16000)
    array = gt.SlownessArray(gt.UCA(6, 0.05).positions, front.frequencies, speeds=(250, 450))
    torch.manual_seed(0)
    seconds = array.positions @ torch.tensor([-0.5, 0.75**0.5]).double() / 343
    turns = seconds.unsqueeze(-1) * torch.fft.rfftfreq(8000, 1 / 16000)
    sound = torch.fft.irfft(torch.fft.rfft(torch.randn(8000)) * torch.exp(2j * math.pi * turns))
    summary = front.summarize((sound + 0.3 * torch.randn(6, 8000))[None].float())
    usual, answers = gt.SpeedGrid(gt.AzimuthGrid(-180, 180, 3), 250, 450, 16), []
    for grid in (usual, Lattice(usual.axes[::-1])):
        listener = gt.AudioGCB(array, 2, grid=grid, refine=gt.ParabolicRefinement())
        estimate, assessment = hear_and_assess(listener, summary, counting=True)
        assert estimate.found.tolist() == [[True, False]]
        assert estimate.angles[0, 0] == pytest.approx(120, abs=0.5)
        assert estimate.speed[0, 0] == pytest.approx(343, rel=0.02)
        answers.append(vars(assessment))
    assert_close(*answers, rtol=1e-2, atol=0, equal_nan=True)
