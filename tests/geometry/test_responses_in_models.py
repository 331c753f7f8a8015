"""Responses that are learned, changed, saved or built wrongly."""

import pytest
import torch
from geometry.test_responses import (
    CIRCLE,
    GRID,
    LINE,
    NAMES,
    Turned,
    located,
    measured,
    responses,
)
from scenes import assert_angles, exact
from torch.testing import assert_close

import gcb_torch as gt
from gcb_torch.evaluation import cramer_rao_bound
from gcb_torch.simulation import FixedScene, simulate_snapshots


@pytest.mark.slow
def test_gradients_reach_the_data_and_a_learnable_response():
    array = gt.CoupledArray(
        gt.PatternedArray(gt.UCA(5, 0.4), [1, 0.3], learnable=True), learnable=True
    ).double()
    estimator = gt.GCB(
        array, 2, grid=gt.AzimuthGrid(-180, 180, 5), refine=gt.LikelihoodRefinement()
    )
    snapshots = simulate_snapshots(
        array.steering([-20.0, 63.0]).detach(), [40.0, 20.0], 8
    ).requires_grad_()
    names, values = zip(*estimator.named_parameters(), strict=True)

    def sources(snapshots, *values):
        given = dict(zip(names, values, strict=True))
        estimate = torch.func.functional_call(estimator, given, gt.sample_covariance(snapshots))
        return estimate.angles, estimate.powers

    assert len(names) == 2
    assert torch.autograd.gradcheck(sources, (snapshots, *values), fast_mode=True)


def test_a_changed_buffer_is_followed():
    class Offset(gt.SensorArray):
        def steering(self, angles, elevation=None):
            return super().steering(torch.as_tensor(angles) + self.offset, elevation)

    array = Offset(CIRCLE.positions)
    array.register_buffer("offset", torch.zeros(()))
    estimator, covariance = gt.GCB(array, 1), exact(CIRCLE, [30.0], 10.0)
    assert_angles(estimator(covariance), [30], 0)
    estimator.load_state_dict({"array.offset": torch.tensor(10.0)})
    with torch.inference_mode():
        assert_angles(estimator(covariance), [20], 0)


@pytest.mark.parametrize("name", NAMES)
def test_model_files_and_sweeps(name, tmp_path):
    array, angles, extra = responses()[name]
    estimator = gt.GCB(array, 2, refine=gt.ParabolicRefinement())
    scene = FixedScene(
        angles=angles, snr_db=10, **{f"{key}s": value for key, value in extra.items()}
    )
    covariance = scene.draw(array, 3).covariance
    gt.save(estimator, tmp_path / "model.pt")
    assert_close(
        located(gt.load(tmp_path / "model.pt")(covariance)), located(estimator(covariance))
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gt.RootMUSIC(Turned(LINE.positions), 1), "needs plane waves"),
        (lambda: gt.GCB(LINE, 1, grid=gt.DistanceGrid(GRID, 1, 5)), "goes with a NearFieldArray"),
        (lambda: gt.NearFieldArray(LINE.positions, distances=(5, 1)), "two positive numbers"),
        (lambda: gt.SlownessArray(LINE.positions, 1.0, speeds=(1, 5)), "on one line"),
        (lambda: gt.CoupledArray(LINE, torch.eye(7)), r"shape \(8, 8\)"),
        (lambda: gt.CoupledArray(LINE, torch.eye(8, requires_grad=True)), "learnable=True"),
        (lambda: gt.MeasuredArray(torch.arange(9.0), torch.ones(9, 4)), r"must be \(N, T\)"),
        (lambda: gt.GCB(measured(CIRCLE), 1, grid=gt.SphereGrid(5)), "azimuth alone"),
        (lambda: cramer_rao_bound(responses()["near"][0], [0.0], 1.0, 9), "takes distance"),
        (
            lambda: gt.GCB(
                type("Mine", (Turned,), {"steering": lambda *_: torch.ones(8)})(LINE.positions), 1
            ),
            "must return",
        ),
    ],
)
def test_wrong_calls_say_why(call, message):
    with pytest.raises(ValueError, match=message):
        call()


CARDIOIDS, COARSE = gt.PatternedArray(gt.UCA(6, 0.4), [0.5, 0.5]), gt.AzimuthGrid(-180, 180, 5)


@pytest.mark.parametrize("method", [gt.GCB, gt.Bartlett, gt.Capon])
def test_a_null_makes_no_peaks_of_a_flat_spectrum(method):
    assert not method(CARDIOIDS, 2, grid=COARSE)(torch.eye(6)).found.any()


def test_the_last_stage_is_the_spectrum_at_a_null_too():
    model, covariance = gt.UnrolledGCB(CARDIOIDS, 2, grid=COARSE), exact(CARDIOIDS, [0.0], 10.0)
    spectrum = model.stage_spectra(covariance)[-1]
    assert spectrum[0] == 0
    assert_close(spectrum, model.spectrum(covariance))


def test_an_empty_batch_is_refined():
    estimator = gt.GCB(CARDIOIDS, 2, grid=COARSE, refine=gt.LikelihoodRefinement(0.1))
    assert estimator(torch.zeros(0, 6, 6)).angles.shape == (0, 2)


def test_a_distance_is_neither_taken_for_an_elevation_nor_infinite():
    near = gt.NearFieldArray(gt.ULA(6, 0.08).positions, 0.17, distances=(0.5, 10))
    estimate = gt.Bartlett(near, 1)(exact(near, [20.0], 10.0))
    with pytest.raises(ValueError, match="the estimate has a distance"):
        gt.beamformer_weights(estimate, gt.ULA(6))
    with pytest.raises(ValueError, match="distance must be positive and finite"):
        cramer_rao_bound(near, [20.0], 1.0, 100, distance=[torch.inf])
