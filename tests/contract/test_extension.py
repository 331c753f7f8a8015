"""Subclasses are obeyed, weightings are applied, and the package knows every method by name."""

from functools import partial

import pytest
import torch
from contract.subjects import CLASSES, ESTIMATORS, WITHOUT_GRID, every
from scenes import DTYPES, assert_angles, drawn, exact
from torch.testing import assert_close

import gcb_torch as gt
from gcb_torch._utils.building import exported_classes
from gcb_torch.estimators.iterative.base import IterativeEstimator
from gcb_torch.pipeline.plan.method import METHODS
from gcb_torch.simulation import model_covariance

ARRAY, ANGLES = gt.ULA(8), [-24.0, 31.0]
ITERATIVE = [name for name, kind in CLASSES.items() if hasattr(kind, "step")]


def subclassed(name, **hooks):
    kind = type("Mine", (CLASSES[name],), hooks)
    return kind(ARRAY, 2, **getattr(ESTIMATORS[name], "keywords", {}))


def test_every_exported_method_is_in_the_contract_and_known_to_the_command():
    methods = set(exported_classes(gt.Estimator).values())
    methods -= {gt.Estimator, gt.GridlessEstimator, gt.AudioGCB}
    assert methods == set(CLASSES.values())
    assert methods - {gt.UnrolledGCB} == set(METHODS.values())


@pytest.mark.parametrize(
    "name",
    [name for name in ESTIMATORS if not name.endswith(("likelihood", "robust", "+unrolled"))],
)
@pytest.mark.parametrize("on_instance", [False, True])
def test_an_overridden_hook_decides_the_answer(name, on_instance):
    hook = "solve" if name in WITHOUT_GRID else "scan"

    def mirrored(self, observation):
        values, status = getattr(CLASSES[name], hook)(self, observation)
        return -values if hook == "solve" else values.flip(-1), status

    if on_instance:
        estimator = ESTIMATORS[name](ARRAY, 2)
        setattr(estimator, hook, partial(mirrored, estimator))
    else:
        estimator = subclassed(name, **{hook: mirrored})
    assert_angles(estimator(exact(ARRAY, ANGLES, 10.0)), [-31, 24], 0.6)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_overridden_scan_is_the_spectrum(name):
    def ramp(self, observation):
        return torch.linspace(0, 1, observation.grid.size).double().expand(1, -1), None

    spectrum = subclassed(name, scan=ramp).spectrum(torch.eye(8).cdouble())
    assert_close(spectrum, torch.linspace(0, 1, len(spectrum)).double())


@pytest.mark.parametrize("name", ITERATIVE)
def test_an_overridden_step_is_taken(name):
    covariance = exact(ARRAY, ANGLES, 10.0)
    still = subclassed(name, step=lambda self, fit, observation: fit)
    assert_close(still.spectrum(covariance), gt.Bartlett(ARRAY, 2).spectrum(covariance))


def test_a_new_iterative_method_needs_only_its_step():
    class Sharpen(IterativeEstimator):
        def step(self, fit, observation):
            return fit.moved_to(fit.powers.square() / fit.powers.amax(), fit.noise)

    assert_angles(Sharpen(ARRAY, 1)(exact(ARRAY, [20.0], 10.0)), [20], 1e-9)


@every
def test_a_weighting_undoes_known_faults(make):
    gains = torch.polar(0.6 + 0.8 * torch.rand(8), 6 * torch.rand(8)).cdouble()
    noise = torch.tensor([1, 1, 30, 1, 1, 1, 3, 1.0])
    steering = gains[:, None] * ARRAY.steering(ANGLES)
    covariance = model_covariance(steering, 10.0, noise_power=noise)
    estimate = make(ARRAY, 2, weighting=gt.DiagonalWeighting.known(gains, noise))(covariance)
    assert_angles(estimate, ANGLES, 1.5)
    assert not ((make(ARRAY, 2)(covariance).angles - torch.tensor(ANGLES)).abs() < 3).all()
    estimate.powers.sum().backward()


@every
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shared", [True, False])
def test_a_noise_weighting_hides_an_interferer(make, dtype, shared):
    noise = model_covariance(ARRAY.steering([[2.0], [2.0 if shared else 60.0]]), 1e3)
    covariance = noise + model_covariance(ARRAY.steering(ANGLES), 10.0, noise_power=0.0)
    weighting = gt.NoiseWeighting.known((noise[0] if shared else noise).to(dtype))
    estimator = make(ARRAY, 2, weighting=weighting)
    estimate = estimator(covariance.to(dtype))
    assert_angles(estimate, ANGLES, 1.0)
    assert_close(estimate.powers, torch.full_like(estimate.powers, 10), rtol=0.05, atol=0)
    assert (
        estimate.angles.dtype == estimator.spectrum(covariance.to(dtype)).dtype == dtype.to_real()
    )
    estimate.powers.sum().backward()
    assert weighting.mixing.grad.isfinite().all()


@every
def test_a_diagonal_noise_weighting_is_a_diagonal_weighting(make):
    noise, covariance = 0.5 + 3 * torch.rand(8), drawn(ARRAY, ANGLES, 10.0, 100, (3,))
    full = make(ARRAY, 2, weighting=gt.NoiseWeighting.known(noise.diag()))(covariance)
    diagonal = make(ARRAY, 2, weighting=gt.DiagonalWeighting.known([1] * 8, noise))(covariance)
    for name in ("angles", "powers", "noise_power", "status"):
        assert_close(getattr(full, name), getattr(diagonal, name), rtol=1e-5, atol=1e-5)


@every
@pytest.mark.parametrize("full", [False, True])
def test_a_model_file_keeps_the_method_and_its_weighting(make, full, tmp_path):
    weighting = gt.DiagonalWeighting.known(torch.polar(torch.ones(8), 0.1 * torch.randn(8)))
    weighting = gt.NoiseWeighting.known(exact(ARRAY, [5.0], 0.0)) if full else weighting
    estimator, covariance = make(ARRAY, 2, weighting=weighting), drawn(ARRAY, ANGLES, 10.0, 100)
    gt.save(estimator, tmp_path / "model.pt")
    loaded = gt.load(tmp_path / "model.pt")
    assert type(loaded) is type(estimator)
    assert_angles(loaded(covariance), estimator(covariance).angles, 0)


def test_a_refinement_from_public_names_alone():
    class Shift(gt.Refinement):
        def forward(self, observation: gt.Observation, peaks: gt.Peaks):
            moved = observation.directions_at(peaks.indices) + 360.25
            return gt.Sources.towards(observation, moved, peaks.indices >= 0)

    class Twice(gt.ParabolicRefinement):
        forward = Shift.forward

    for refine in (Shift(), Twice()):
        assert_angles(gt.GCB(ARRAY, 1, refine=refine)(exact(ARRAY, [20.0], 10.0)), [20.25], 1e-9)


@pytest.mark.parametrize(
    ("base", "hooks", "error", "message"),
    [
        (gt.Estimator, {}, NotImplementedError, "Mine must define scan"),
        (gt.GridlessEstimator, {}, NotImplementedError, "Mine must define solve"),
        (IterativeEstimator, {}, NotImplementedError, "Mine must define step"),
        (gt.Estimator, {"scan": lambda *_: torch.ones(1, 1801)}, TypeError, "must return a pair"),
        (
            gt.Estimator,
            {"scan": lambda *_: (torch.ones(1, 1, 1801), None)},
            TypeError,
            r"\(1, 1801\)",
        ),
    ],
)
def test_a_missing_or_wrong_hook_is_named(base, hooks, error, message):
    with pytest.raises(error, match=message):
        type("Mine", (base,), hooks)(ARRAY, 2)(exact(ARRAY, ANGLES, 10.0))
