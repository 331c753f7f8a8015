"""The search that devices take, run with real values on the stand-in: its work and its answers."""

import warnings

import pytest
import torch
from scenes import COHERENT, PAPER_ANGLES, PAPER_ARRAY, PAPER_DB, assert_angles, drawn
from stand_in import DEVICE, stand_in, to_device, to_host

import gcb_torch as gt
from gcb_torch.evaluation import assess, misdetected
from gcb_torch.io import locate
from gcb_torch.simulation import simulate_covariance, simulate_snapshots

slow = pytest.mark.slow
CIRCLE = gt.UCA(8, 0.6)
SCENES = {
    "weak": (PAPER_ANGLES, PAPER_DB - 8.5, 125, None),
    "one snapshot": (PAPER_ANGLES, PAPER_DB + 30, 1, None),
    "50 dB": (PAPER_ANGLES, PAPER_DB + 50, 125, None),
    "beside 50 dB": ([-20.03, 11.04, 40.02], [50.0, 0.0, -5.0], 125, None),
    "coherent": (PAPER_ANGLES, PAPER_DB, 125, COHERENT),
}


def refined(array, count, error=0.0):
    return gt.GCB(array, count, refine=gt.LikelihoodRefinement(error), backend="torch")


def on_device(work, *args, apple=True):
    with stand_in(apple):
        return to_host(work(*to_device(args)))


def assert_bounded(work, calls, waits=2):
    assert work.calls.total() <= calls
    assert work.waits.total() <= waits, work.waits
    assert not work.uploads and not work.doubles


def test_the_stand_in_sees_what_it_should():
    def careless(values):
        total = (values * torch.ones(3).to(DEVICE)).double().sum()
        return values[values > 1] * total.item()

    with stand_in() as device:
        result, work = device.watch(careless, torch.tensor([1.0, 2.0, 3.0]))
        with pytest.raises(RuntimeError, match="same device"):
            torch.ones(3, device=DEVICE) + torch.ones(3)
    assert result.tolist() == [12, 18]
    assert [each.total() for each in (work.waits, work.uploads, work.doubles)] == [2, 1, 2]
    with stand_in(apple=True), pytest.raises(NotImplementedError):
        torch.linalg.inv_ex(torch.eye(2, dtype=torch.complex64, device=DEVICE))


@pytest.mark.parametrize(
    "name, apple",
    [
        ("one snapshot", True),
        pytest.param("50 dB", False, marks=slow),
        *(pytest.param(name, True, marks=slow) for name in SCENES if name != "one snapshot"),
    ],
)
def test_the_work_is_bounded_and_the_answers_are_the_cpus(name, apple):
    angles, decibels, length, correlation = SCENES[name]
    covariance = drawn(
        PAPER_ARRAY, angles, decibels, length, (8,), correlation=correlation
    ).cfloat()
    estimator = refined(PAPER_ARRAY, len(angles))

    def count(each):
        return gt.count_sources(each, PAPER_ARRAY, None if length == 1 else length)

    with stand_in(apple) as device:
        estimate, refining = device.watch(estimator, covariance)
        counts, counting = device.watch(count, covariance)
    assert_bounded(refining, 1500, waits=1)
    assert_bounded(counting, 3000)
    expected = estimator(covariance).angles
    error = (expected - torch.as_tensor(angles)).square().mean().sqrt()
    assert_angles(estimate, expected, 0.2 * error)
    assert torch.equal(counts, count(covariance))


@slow
def test_nothing_waits_or_is_uploaded_where_no_wait_is_allowed():
    def judged(each):
        estimate = gt.find_sources(each, CIRCLE, 100, max_sources=3)
        return estimate.found, assess(each, CIRCLE, estimate, 100).significant

    with gt.device_limits(wait=False), stand_in(apple=True) as device:
        (found, significant), work = device.watch(judged, two_sources(CIRCLE))
    assert not (work.waits or work.uploads)
    assert found.tolist() == significant.tolist() == [[True, True, False]] * 2


def echoes(trials):
    """Three copies of one signal on a circle, whose side lobes add up to false peaks."""
    truth = (torch.tensor([-120.0, -20, 90]) + 60 * torch.rand(trials, 3)).double()
    gains = 3 * torch.randn(trials, 3, 1, dtype=torch.complex64).sgn()
    signal, noise = (torch.randn(trials, n, 100, dtype=torch.complex64) for n in (1, 8))
    return gt.sample_covariance(CIRCLE.steering(truth).cfloat() @ gains @ signal + noise), truth


def test_more_starts_find_the_coherent_sources_that_one_start_loses():
    covariance, truth = echoes(30)
    estimator = refined(CIRCLE, 3)
    with gt.device_limits(wait=False):
        assert misdetected(estimator(covariance).angles, truth).sum() >= 6
    estimate = on_device(estimator, covariance)
    assert misdetected(estimate.angles, truth).sum() <= 2
    # Neither the other items nor the cutting of the rows matters, and the CPU can do the same.
    with gt.device_limits(exhaustive=False, memory=2**20):
        assert_angles(estimator(covariance[:5]), estimate.angles[:5], 0.01)


@slow
def test_the_exhaustive_search_can_be_asked_for():
    covariance, estimator = echoes(2)[0], refined(CIRCLE, 3)
    with gt.device_limits(exhaustive=True), stand_in() as device:
        estimate = to_host(estimator(covariance.to(DEVICE)))
    assert device.work.doubles and device.work.waits.total() > 2
    assert_angles(estimate, estimator(covariance).angles, 1e-4)


def test_the_exhaustive_search_cannot_go_without_waits():
    with (
        pytest.raises(ValueError, match="wait=True"),
        gt.device_limits(wait=False, exhaustive=True),
    ):
        pass


@slow
def test_many_sources_and_spread_ones_are_counted_and_judged_as_on_the_cpu():
    array = gt.ULA(16)
    many = drawn(array, torch.linspace(-55, 55, 8), [10.0] * 8, 200)
    cloud = torch.linspace(-3, 3, 41)
    spread = drawn(array, 20 + 2.5 * cloud, 10 - 2.17 * cloud**2, 200)
    covariance = torch.stack([many, spread, drawn(array, [5.0, 8.0], [15.0] * 2, 200)]).cfloat()

    def judged(each):
        estimate = gt.find_sources(each, array, 200)
        return estimate, vars(assess(each, array, estimate, 200))

    (estimate, verdict), (expected, due) = (
        on_device(judged, covariance, apple=False),
        judged(covariance),
    )
    assert estimate.found.sum(-1).tolist() == [8, 1, 2]
    assert_angles(estimate, expected.angles, 0.02)
    torch.testing.assert_close(verdict, due, rtol=0.05, atol=1e-3, equal_nan=True)


@slow
def test_a_recording_is_located_on_the_device():
    array = gt.ULA(8)
    samples = simulate_snapshots(array.steering([-20.0, 30.0]), 10.0, 500).cfloat()
    with stand_in(apple=True) as device:
        bearings = locate(samples, array, device=str(DEVICE))
    assert device.work.calls.total() > 1000
    assert bearings.azimuth == pytest.approx(locate(samples, array).azimuth, abs=1e-3)


class Tilted(gt.SensorArray):
    def steering(self, angles, elevation=None):
        gains = 1.5 + torch.as_tensor(angles).deg2rad().cos()
        return super().steering(angles, elevation) * gains.unsqueeze(-2)


class OnTheHost(gt.SensorArray):
    def steering(self, angles, elevation=None):
        return super().steering(angles, elevation) * torch.linspace(1, 2, 8).unsqueeze(-1)


TABLE = torch.arange(0, 360, 5.0, dtype=torch.float64)
RESPONSES = {
    "measured": lambda: gt.MeasuredArray(TABLE, CIRCLE.steering(TABLE)),
    "coupled": lambda: gt.CoupledArray(CIRCLE, torch.eye(8) + 0.1j * torch.eye(8).roll(1, 0)),
    "learned coupling": lambda: gt.CoupledArray(CIRCLE, learnable=True),
    "learned positions": lambda: gt.SensorArray(torch.nn.Parameter(CIRCLE.positions.float())),
    "patterned": lambda: gt.PatternedArray(CIRCLE, [1, 0.5]),
    "near": lambda: gt.NearFieldArray(2 * CIRCLE.positions, distances=(3, 30)),
    "slowness": lambda: gt.SlownessArray(100 * CIRCLE.positions, 3.0, speeds=(280, 400)),
    "wideband": lambda: gt.SensorArray(CIRCLE.positions, torch.linspace(1, 4, 4)),
    "own": lambda: Tilted(CIRCLE.positions),
}


def two_sources(array):
    batch = (2, 1) if array.num_bins else (2,)
    within_range = {"distance": [6.0, 12.0]} if array.extra_axis == "distance" else {}
    steering = array.steering([-30.0, 60.0], **within_range)
    return simulate_covariance(steering, 30.0, 100, batch_shape=batch).cfloat()


@torch.no_grad()
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[slow] * (name != "coupled")) for name in RESPONSES]
)
def test_no_response_is_uploaded(name):
    array = RESPONSES[name]()
    covariance, estimator = two_sources(array), refined(array, 2)
    expected = estimator(covariance).angles
    with stand_in(apple=True) as device:
        estimate, work = device.watch(estimator.to(DEVICE), covariance)
    assert_bounded(work, 3000, waits=1)
    assert_angles(estimate, expected, 0.02)


@slow
def test_a_response_that_needs_the_host_is_evaluated_there():
    array = OnTheHost(CIRCLE.positions)
    covariance, estimator = two_sources(array), refined(array, 2)
    assert_angles(on_device(estimator, covariance), estimator(covariance).angles, 0.01)


def test_a_source_beyond_the_range_of_distances_gets_the_best_angle_at_its_edge():
    array = gt.NearFieldArray(gt.ULA(8).positions, distances=(2, 20))
    covariance = drawn(array, [-30.0], [20.0], 100, (4,))
    with gt.device_limits(exhaustive=False):
        estimate = refined(array, 1)(covariance.cfloat())
    azimuths = torch.linspace(-32, -28, 2001, dtype=torch.float64)
    edge = array.steering(azimuths, distance=20.0)
    beams = (edge.conj() * (covariance @ edge)).sum(1).real / edge.abs().square().sum(0)
    assert_angles(estimate, azimuths[beams.argmax(-1, keepdim=True)], 0.01)


def test_a_moved_sensor_reaches_the_device():
    array, angles = gt.SensorArray(CIRCLE.positions), torch.tensor([10.0, 70.0])
    with stand_in():
        array.steering(angles.to(DEVICE))
        array.positions.numpy()[0, 0] += 0.2
        moved = array.steering(angles.to(DEVICE)).cpu()
    torch.testing.assert_close(moved, array.steering(angles))


PARABOLIC = {"refine": gt.ParabolicRefinement()}
METHODS = {
    "gcb": (gt.GCB, PARABOLIC, False),
    "music": (gt.MUSIC, PARABOLIC, False),
    "likelihood": (gt.GCB, {"refine": gt.LikelihoodRefinement()}, False),
    "unrolled likelihood": (gt.Bartlett, {"refine": gt.UnrolledLikelihood(2)}, False),
    "cyclic": (gt.CyclicGCB, PARABOLIC, False),
    "capon": (gt.Capon, {"loading": "auto", **PARABOLIC}, False),
    "root_music": (gt.RootMUSIC, {}, False),
    "robust": (gt.GCB, {"refine": gt.LikelihoodRefinement(0.1)}, True),
    "esprit": (gt.ESPRIT, {}, True),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[slow] * (name not in ("gcb", "esprit"))) for name in METHODS]
)
def test_values_and_gradients_in_apples_operators(name):
    kind, options, needs_the_cpu = METHODS[name]
    estimator = kind(gt.ULA(8), 2, backend="torch", **options)
    covariance = two_sources(estimator.array)

    def differentiated(given):
        angles = estimator(given := given.clone().requires_grad_()).angles
        (gradient,) = torch.autograd.grad(angles.sum(), given)
        return angles.detach(), gradient + gradient.mH

    expected = differentiated(covariance)
    with warnings.catch_warnings(record=True, action="always") as notes:
        angles, gradient = on_device(differentiated, covariance)
    assert any("runs on the CPU" in str(note.message) for note in notes) == needs_the_cpu
    torch.testing.assert_close(angles, expected[0], atol=2e-3, rtol=0)
    assert (gradient - expected[1]).norm() < 0.02 * expected[1].norm()
