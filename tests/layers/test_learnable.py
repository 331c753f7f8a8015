"""The learnable parts: where they start, and what they can express."""

import pytest
import torch
from scenes import PAPER_ANGLES, PAPER_ARRAY, PAPER_DB, assert_angles, drawn, exact
from torch import nn

import gcb_torch as gt
from gcb_torch.evaluation import angle_errors
from gcb_torch.simulation import ArrayFaults, RandomScenes, model_covariance
from gcb_torch.training import huber_angle_loss

ARRAY, GRID = gt.ULA(8), gt.AzimuthGrid(-90, 90, 1)


def networks(count):
    return [gt.CovarianceNetwork(20, width=4, depth=1) for _ in range(count)]


@pytest.mark.parametrize(
    ("kind", "parts"),
    [
        (gt.GCB, lambda: {"weighting": gt.DiagonalWeighting(20)}),
        (gt.GCB, lambda: {"refine": gt.LearnedRefinement()}),
        (gt.UnrolledGCB, dict),
        (gt.UnrolledGCB, lambda: {"front": networks(1)[0], "between": networks(3)}),
        (gt.UnrolledGCB, lambda: {"temperature": 1e-7}),
    ],
)
def test_each_part_starts_as_plain_gcb(kind, parts):
    covariance = drawn(PAPER_ARRAY, PAPER_ANGLES, PAPER_DB - 10, 25, (40,))
    counts = torch.arange(40) % 5
    plain, model = gt.GCB(PAPER_ARRAY, 4), kind(PAPER_ARRAY, 4, **parts())
    torch.testing.assert_close(
        vars(model(covariance, counts)), vars(plain(covariance, counts)), equal_nan=True
    )
    torch.testing.assert_close(model.spectrum(covariance), plain.spectrum(covariance))


def test_wideband_and_two_angles_start_as_plain_gcb():
    array = gt.SensorArray(gt.UCA(7, 0.5).positions, [1.0, 1.3, 1.7])
    covariance = drawn(array, [-40.0, 75.0], 10, 30, (2, 3), elevation=[20.0, 50.0])
    grid, front = gt.SphereGrid(5), gt.CovarianceNetwork(7, width=4, depth=1)
    model = gt.UnrolledGCB(array, 2, grid=grid, front=front, refine=gt.LearnedRefinement())
    torch.testing.assert_close(
        vars(model(covariance)), vars(gt.GCB(array, 2, grid=grid)(covariance))
    )


def test_stage_spectra_are_those_of_gcb_with_fewer_sources():
    covariance = drawn(ARRAY, [-40.0, 0.0, 30.0], 5, 30, (2, 3))
    spectra = gt.UnrolledGCB(ARRAY, 3, grid=GRID).stage_spectra(covariance)
    expected = [gt.GCB(ARRAY, count, grid=GRID).spectrum(covariance) for count in (1, 2, 3)]
    torch.testing.assert_close(spectra, torch.stack(expected, dim=-2))


def test_a_network_between_stages_sees_the_interference_of_the_formula():
    class Spy(nn.Module):
        def forward(self, covariance, interference):
            self.seen = covariance[0], interference[0]
            return covariance

    spy, covariance = Spy(), exact(ARRAY, [-40.0, 30.0], [15.0, 0.0])
    model = gt.UnrolledGCB(ARRAY, 2, grid=GRID, between=[spy], loading=0.5, power_scale=0.25)
    model(covariance)
    scaled, steering = covariance / covariance.diagonal().real.mean(), ARRAY.steering([-40.0])
    power = ((steering.mH @ scaled @ steering).real / 64 - 0.5 / 8) * 8 / 7 * 0.25
    expected = scaled, 0.5 * torch.eye(8) + power * steering @ steering.mH
    torch.testing.assert_close(spy.seen, expected, atol=1e-6, rtol=0)


def test_directions_come_from_the_network_and_powers_from_the_measurement():
    class Oracle(nn.Module):
        def forward(self, covariance):
            return exact(ARRAY, [-20.0, 35.0], 30).expand_as(covariance)

    measured = exact(ARRAY, [-20.0, 35.0], [0.0, 10.0], noise_power=50.0)
    estimate = gt.UnrolledGCB(ARRAY, 2, front=Oracle(), refine=gt.LikelihoodRefinement())(measured)
    assert_angles(estimate, [-20, 35], 1e-3)
    assert estimate.powers.tolist() == pytest.approx([1, 10], rel=1e-3)
    assert estimate.noise_power.item() == pytest.approx(50, rel=1e-3)


def test_a_network_that_returns_nan_spoils_only_that_item():
    class Faulty(nn.Module):
        def forward(self, covariance):
            return covariance * torch.tensor([1, torch.nan])[:, None, None]

    estimate = gt.UnrolledGCB(ARRAY, 1, front=Faulty())(drawn(ARRAY, [10.0], 10, 20, (2,)))
    assert estimate.status.tolist() == [gt.Status.OK, gt.Status.NOT_FINITE]
    assert estimate.found.tolist() == [[True], [False]]


def test_the_network_keeps_scale_sign_and_bad_items():
    network = gt.CovarianceNetwork(8, width=8, depth=1)
    nn.init.normal_(network.perceptron.last.weight)
    covariance = drawn(ARRAY, [10.0], 10, 3, (20,))
    result = network(covariance)
    assert not torch.allclose(result, covariance)
    assert torch.linalg.eigvalsh(result).min() > -1e-9
    torch.testing.assert_close(network(covariance * 1e20) / 1e20, result)
    assert not network(torch.zeros(8, 8)).any()


@pytest.mark.parametrize("refine", [None, gt.ParabolicRefinement(), gt.LikelihoodRefinement()])
def test_known_faults_leave_no_bias(refine):
    faulty = ArrayFaults(gain_db=3, phase_deg=60, noisy_sensors=2).draw(ARRAY)
    angles = [-21.37, 30.52] if isinstance(refine, gt.LikelihoodRefinement) else [30.52]
    covariance = model_covariance(faulty.steering(angles), 0.1, noise_power=faulty.noise_power)
    weighting = gt.DiagonalWeighting.known(faulty.gains, faulty.noise_power)
    estimate = gt.GCB(ARRAY, len(angles), weighting=weighting, refine=refine)(covariance)
    assert_angles(estimate, angles, 1e-3 if refine else 0.05)
    average_gain = faulty.gains.abs().square().log().mean().exp().item()
    assert estimate.powers.tolist() == pytest.approx([0.1 * average_gain] * len(angles), rel=1e-3)


@pytest.mark.parametrize("elevation", [None, (25.0, 65.0)])
def test_a_learned_refinement_beats_the_parabola_for_another_count(elevation):
    array, grid = (gt.URA(5, 5), gt.SphereGrid(6)) if elevation else (gt.ULA(12), GRID)
    options = {"elevation": elevation, "min_separation": 45, "snr_db": 25}
    refine = gt.LearnedRefinement()
    model, optimizer = (
        gt.GCB(array, 2, grid=grid, refine=refine),
        torch.optim.Adam(refine.parameters()),
    )
    optimizer.param_groups[0]["lr"] = 0.01
    for _ in range(60):
        trials = RandomScenes(num_sources=2, **options).draw(array, 32)
        angles = model(trials.covariance).angles
        optimizer.zero_grad()
        huber_angle_loss(angles, trials.angles, delta=0.1, elevation=bool(elevation)).backward()
        optimizer.step()
        optimizer.param_groups[0]["lr"] *= 0.96

    trials = RandomScenes(num_sources=3, **options).draw(array, 200)

    def error(refinement):
        angles = gt.GCB(array, 3, grid=grid, refine=refinement)(trials.covariance).angles
        return angle_errors(angles, trials.angles, elevation=bool(elevation)).median()

    assert error(refine) < 0.8 * error(gt.ParabolicRefinement())


def test_a_learned_refinement_stays_on_the_grid():
    refine = gt.LearnedRefinement()
    nn.init.constant_(refine.perceptron.last.bias[-1:], 100)
    model = gt.GCB(ARRAY, 1, grid=gt.AzimuthGrid(-30, 30, 2), refine=refine)
    assert_angles(model(exact(ARRAY, [[0.0], [28.0]], 10)), [[6], [30]], 1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gt.UnrolledGCB(ARRAY, 3, between=[nn.Identity()]), "must hold 2 modules"),
        (lambda: gt.UnrolledGCB(ARRAY, 3, temperature=-1), "temperature"),
        (
            lambda: gt.UnrolledGCB(ARRAY, 3, front=gt.SpatialSmoothing(5))(torch.eye(8)),
            "before the",
        ),
        (
            lambda: gt.GCB(ARRAY, 3, weighting=gt.DiagonalWeighting(5))(torch.eye(8)),
            "for 5 sensors",
        ),
        (lambda: gt.DiagonalWeighting.known([1, 0, 1]), "dead sensor"),
        (lambda: gt.LearnedRefinement(0), "radius"),
    ],
)
def test_wrong_calls_say_why(call, message):
    with pytest.raises(ValueError, match=message):
        call()
