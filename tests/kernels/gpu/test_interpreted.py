"""The Triton kernels against PyTorch, with TRITON_INTERPRET=1 and under `launches.Watch`."""

from dataclasses import replace
from functools import partial

import pytest
import torch
from scenes import PAPER_ANGLES, PAPER_ARRAY, PAPER_DB, assert_angles, drawn, exact
from torch.testing import assert_close

import gcb_torch as gt
from gcb_torch.evaluation import device_check
from gcb_torch.kernels import jobs, runtime
from gcb_torch.kernels.gpu import trial

pytestmark = pytest.mark.triton
if not runtime.interpreting():
    pytest.skip("needs Triton, and TRITON_INTERPRET=1", allow_module_level=True)

from launches import watched  # noqa: E402

from gcb_torch.kernels.gpu import api, forms  # noqa: E402

PARABOLIC = gt.ParabolicRefinement()
LINE, CIRCLE = gt.ULA(8), gt.UCA(9, 0.7)
HALF, ROUND = gt.AzimuthGrid(-90, 90, 1), gt.AzimuthGrid(-180, 180, 2)
SOLID = gt.SensorArray(torch.rand(17, 3, generator=torch.Generator().manual_seed(0)) * 1.5, 1.0)
# The array, the grid, the azimuths and the elevations.
SCENES = {
    "line": (LINE, HALF, [-40.3, 5.2, 31.7], None),
    "two sensors": (gt.ULA(2), HALF, [20.4], None),
    "32 sensors": (gt.ULA(32), gt.AzimuthGrid(-60, 60, 0.4), [-30.1, -20.2, 3.3, 8.1], None),
    "open edge": (LINE, gt.AzimuthGrid(-30, 30, 1), [-32.0, 10.4], None),
    "seam": (CIRCLE, ROUND, [179.4, -60.7, 40.2], None),
    "past the back": (CIRCLE, gt.AzimuthGrid(100, 260, 2), [140.3, -150.6], None),
    "planar": (gt.URA(3, 4), gt.SphereGrid(10), [-177.0, 23.0], [24.0, 52.0]),
    "pole": (CIRCLE, gt.SphereGrid(10), [0.0, 178.0, -60.0], [90.0, 33.0, 44.0]),
    "whole sphere": (SOLID, gt.SphereGrid(10, -90), [0.0, 71.0, -112.0], [-90.0, 23.0, -36.0]),
    "one row": (CIRCLE, gt.SphereGrid(4, 30, 30), [-101.0, 21.0], [30.0, 30.0]),
}


def scene(name, decibels=10.0, items=1):
    array, grid, azimuths, elevations = SCENES[name]
    covariance = drawn(array, azimuths, decibels, 100, (items,), elevations).cfloat()
    return partial(gt.GCB, array, len(azimuths), grid=grid), covariance


def both(make, work):
    """What `work` gives with the kernels and with PyTorch, and the kernels that it launched."""
    ours, theirs = make(backend="triton"), make(backend="torch")
    with watched() as watch:
        return work(ours), work(theirs), watch.kernels


def assert_same(ours, theirs, degrees=2e-3, share=1e-3):
    assert_close((ours.status, ours.found), (theirs.status, theirs.found))
    assert_close(ours.angles, theirs.angles, atol=degrees, rtol=0, equal_nan=True)
    assert_close(ours.powers, theirs.powers, atol=0, rtol=share)
    assert_close(ours.noise_power, theirs.noise_power, atol=0, rtol=share)


def agreed(make, covariance, **tolerances):
    """The kernels' estimate of a whole call, once it is known to be PyTorch's."""
    ours, theirs, kernels = both(make, lambda method: method(covariance))
    assert kernels[-1] == "write_estimate"
    assert_same(ours, theirs, **tolerances)
    return ours


@pytest.mark.parametrize("name", SCENES)
def test_gcb_gives_pytorch_s_answer(name):
    assert agreed(*scene(name)).found.all()


@pytest.mark.parametrize("name", ["line", "open edge", "seam", "past the back", "planar"])
def test_parabolic_gcb_gives_pytorch_s_answer(name):
    make, covariance = scene(name, items=2)
    assert agreed(partial(make, refine=PARABOLIC), covariance).found.all()


@pytest.mark.parametrize(("name", "highest"), [("pole", 90), ("one row", 30)])
def test_no_parabola_leaves_a_pole_or_a_single_row(name, highest):
    make, covariance = scene(name)
    with watched():
        estimate = make(refine=PARABOLIC, backend="triton")(covariance)
    assert estimate.angles[..., 1].max() == highest


def test_the_most_sources_are_found():
    angles = torch.linspace(-0.9, 0.85, 16).asin().rad2deg()
    covariance = drawn(gt.ULA(32), angles, torch.linspace(5, 10, 16), 400).cfloat()
    assert_angles(agreed(partial(gt.GCB, gt.ULA(32), 16, grid=HALF), covariance), angles, 1)


def test_a_source_of_40_db_leaves_the_digits_for_the_next():
    covariance = exact(LINE, [-20.0, 30.0], [40.0, 5.0]).cfloat()
    estimate = agreed(partial(gt.GCB, LINE, 2, grid=HALF), covariance, share=2e-2)
    assert_angles(estimate, gt.GCB(LINE, 2, grid=HALF)(covariance.cdouble()).angles, 0)


def test_a_bad_item_gets_its_status_and_spoils_no_other():
    make, covariance = scene("line", items=9)
    covariance[0, 1, 2] = torch.nan
    covariance[1, 3, 3] = torch.inf
    covariance[2] = 0
    covariance[3] = -covariance[3]
    covariance[4] = covariance[4].triu()
    covariance[5] = torch.eye(8)
    covariance[6] *= 1e30
    covariance[7] *= 1e-30
    estimate = agreed(partial(make, refine=PARABOLIC), covariance)
    assert estimate.status.tolist() == [1, 1, 2, 2, 3, 6, 0, 0, 0]


def test_any_batch_shape_and_memory_layout_is_taken(monkeypatch):
    # Two programs then share out the items.
    monkeypatch.setattr(api, "MAX_PROGRAMS", 2)
    make, covariance = scene("line", items=6)
    assert agreed(make, covariance.reshape(2, 3, 8, 8).mH).angles.shape == (2, 3, 3)
    assert agreed(make, covariance[1]).status.shape == ()
    ours, theirs, _ = both(make, lambda method: method.spectrum(covariance[::2]))
    assert_close(ours, theirs, rtol=1e-3, atol=0)


def test_each_item_may_have_its_own_count():
    make, covariance = scene("line", items=5)
    counts = torch.tensor([0, 1, 2, 3, 4])
    ours, theirs, kernels = both(make, lambda method: method(covariance, counts))
    assert kernels == ("greedy_search",)
    assert_same(ours, theirs)
    assert ours.found.sum(-1).tolist() == [0, 1, 2, 3, 0]


@pytest.mark.parametrize("refine", [None, PARABOLIC])
def test_gradients_are_pytorch_s(refine):
    make, covariance = scene("seam", items=2)
    covariance[1] = torch.nan

    def gradient(method):
        given = covariance.clone().requires_grad_()
        estimate = method(given)
        return torch.autograd.grad(estimate.angles.nansum() + estimate.powers.sum(), given)[0]

    ours, theirs, kernels = both(partial(make, refine=refine), gradient)
    assert "greedy_search" in kernels
    assert ours[0].abs().min() > 0 and not ours[1].any()
    assert_close(ours, theirs, rtol=1e-2, atol=1e-4)


@pytest.mark.parametrize(
    ("array", "options", "call"),
    [
        (LINE, {}, lambda method, given: method(given.cdouble())),
        (LINE, {}, lambda method, given: method(given[:0])),
        (LINE, {}, lambda method, given: method(given, sensors=torch.arange(8) > 0)),
        (LINE, {}, lambda method, given: torch.vmap(lambda one: method(one).powers)(given)),
        (LINE, {"weighting": gt.DiagonalWeighting(8)}, gt.GCB.__call__),
        (gt.ULA(33), {}, gt.GCB.__call__),
        (gt.ULA(32), {"num_sources": 17}, gt.GCB.__call__),
        (gt.CoupledArray(LINE, torch.eye(8)), {}, gt.GCB.__call__),
    ],
    ids=["double", "empty", "mask", "vmap", "weighting", "sensors", "sources", "response"],
)
def test_what_the_kernels_cannot_take_runs_in_pytorch(array, options, call):
    covariance = drawn(array, [-20.0, 30.0], 10.0, 100, (2,)).cfloat()
    make = partial(gt.GCB, array, **{"num_sources": 2, "grid": HALF} | options)
    ours, theirs, kernels = both(make, lambda method: call(method, covariance))
    assert kernels == ()
    assert_close(
        ours.nan_to_num() if torch.is_tensor(ours) else vars(ours),
        theirs.nan_to_num() if torch.is_tensor(theirs) else vars(theirs),
        equal_nan=True,
    )


@pytest.mark.parametrize(("refine", "most"), [(None, 25), (PARABOLIC, 25)])
def test_launches_are_few(refine, most):
    covariance = drawn(PAPER_ARRAY, PAPER_ANGLES, PAPER_DB, 125).cfloat()
    method = gt.GCB(PAPER_ARRAY, 4, grid=HALF, refine=refine, backend="triton")
    # The first call makes the tables.
    for _ in range(2):
        with watched() as watch:
            estimate = method(covariance)
    assert watch.operators + len(watch.kernels) <= most
    assert_angles(estimate, PAPER_ANGLES, 1)


@pytest.mark.parametrize(("sensors", "refine"), [(8, PARABOLIC), (20, PARABOLIC), (8, None)])
def test_the_kernels_pass_their_trial_with_room_to_spare(sensors, refine, monkeypatch):
    def trial_by_auto(kernel, *arguments):
        tried.append(kernel)
        for scene in trial._scenes(arguments[0], arguments[1:]):
            with runtime.using("torch"):
                trial._compare(kernel(*scene), trial.REFERENCES[kernel.__name__](*scene))
        raise runtime.NotReady

    tried = []
    monkeypatch.setattr(trial, "TOLERANCE", trial.TOLERANCE / 4)
    on_cpu = runtime.BACKENDS["triton"]._replace(reads=lambda _: True)
    monkeypatch.setitem(runtime.BACKENDS, "triton", on_cpu)
    load = runtime._load
    monkeypatch.setattr(
        runtime,
        "_load",
        lambda package, name: trial_by_auto if name == on_cpu.trial else load(package, name),
    )
    with watched():
        gt.GCB(gt.ULA(sensors), 2, refine=refine)(torch.eye(sensors))
    assert len(tried) == 2


def test_the_watch_sees_a_missing_barrier_and_a_stray_access(monkeypatch):
    make, covariance = scene("line", items=2)
    with monkeypatch.context() as patch, pytest.raises(Exception, match="a race"), watched():
        patch.setattr(forms.tl, "debug_barrier", lambda: None)
        make(backend="triton")(covariance)
    with pytest.raises(Exception, match="outside"), watched() as watch:
        values = api._screened(jobs.Call(covariance, make()._space, 3, None, None, None))
        watch.launch(api.screen, 3, values)


def test_the_device_check_names_the_kernels_and_sees_their_faults(monkeypatch):
    def findings():
        with watched() as watch:
            passed = {
                each.name: each.passed for each in device_check.check_device(torch.device("cpu"), 1)
            }
        assert "write_estimate" in watch.kernels
        return passed

    methods = {name: partial(device_check.METHODS[name], grid=HALF) for name in device_check.FUSED}
    monkeypatch.setattr(device_check, "METHODS", methods)
    monkeypatch.setattr(device_check, "COMPARED_ITEMS", 1)
    monkeypatch.setattr(device_check, "throughput", lambda *_: 1.0)
    assert findings() == {name + end: True for name in methods for end in ("", ", Triton")}

    estimate = api._estimate
    monkeypatch.setattr(device_check, "FUSED", ("GCB",))
    monkeypatch.setattr(
        api, "_estimate", lambda values: replace(done := estimate(values), angles=done.angles + 1)
    )
    assert findings() == dict.fromkeys(methods, True) | {"GCB, Triton": False}
