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
from gcb_torch.search.likelihood import starts
from gcb_torch.search.observation import on_coarse_grid
from gcb_torch.search.projection import project
from gcb_torch.search.tables import SearchSpace

pytestmark = pytest.mark.triton
if not runtime.interpreting():
    pytest.skip("needs Triton, and TRITON_INTERPRET=1", allow_module_level=True)

import triton  # noqa: E402
import triton.language as tl  # noqa: E402
from launches import watched  # noqa: E402
from triton.runtime import interpreter  # noqa: E402

from gcb_torch.kernels.gpu import angles, api, forms  # noqa: E402

PARABOLIC, LIKELIHOOD = gt.ParabolicRefinement(), gt.LikelihoodRefinement()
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


@pytest.mark.parametrize("name", sorted(set(SCENES) - {"pole", "whole sphere"}))
def test_the_likelihood_gives_pytorch_s_answer(name):
    make, covariance = scene(name)
    assert agreed(partial(make, refine=LIKELIHOOD), covariance).found.all()


def test_the_likelihood_finds_sources_beside_the_poles():
    azimuths, elevations = [-150.0, 20.0, 100.0], [87.0, -10.0, -86.0]
    covariance = exact(SOLID, azimuths, 10.0, elevations).cfloat()
    make = partial(gt.GCB, SOLID, 3, grid=gt.SphereGrid(10, -90), refine=LIKELIHOOD)
    assert_angles(agreed(make, covariance), list(zip(azimuths, elevations, strict=True)), 0.01)


def test_the_likelihood_finds_a_source_beside_one_of_40_db():
    covariance = exact(LINE, [-20.3, 30.4], [40.0, 10.0]).cfloat()
    make = partial(gt.GCB, LINE, 2, grid=HALF, refine=LIKELIHOOD)
    assert_angles(agreed(make, covariance, share=2e-2), [-20.3, 30.4], 0.01)


def test_coherent_sources_get_restarts_unless_no_wait_is_allowed():
    truth, phases = torch.tensor([-22.0, 0.0, 17.0]), 7 * torch.rand(200, 3, 1)
    waves = LINE.steering(truth) @ torch.polar(torch.tensor(3.0), phases)
    covariances = waves @ waves.mH + torch.eye(8)
    make = partial(gt.GCB, LINE, 3, grid=HALF, refine=LIKELIHOOD)
    errors = []
    for wait in (True, False):
        with gt.device_limits(exhaustive=False, wait=wait):
            errors.append((make(backend="torch")(covariances).angles - truth).abs().amax(1))
    covariance = covariances[(errors[0] < 0.01) & (errors[1] > 5)][0]
    assert_angles(agreed(make, covariance), truth, 0.01)
    with gt.device_limits(wait=False), watched():
        assert (make(backend="triton")(covariance).angles - truth).abs().max() > 5


def test_the_rival_takes_each_of_pytorch_s_steps():
    # Close sources converge slowly, so one step more or less would show.
    covariance = exact(LINE, [0.0, 9.0], [10.0, 7.0]).cfloat().unsqueeze(0)
    space = SearchSpace(LINE, HALF)
    call = jobs.Call(covariance, space, 2, None, None, None)
    with watched():
        values = api._screened(call)
        api._search(values)
        coarse = on_coarse_grid(trial._observed(call))
        given = project(coarse, values["directions"][..., :1], values["directions"][..., 2] > 0)
        api._refine(values, space.tables(covariance))
        expected = starts.rival_fit(coarse, given).directions
    assert_close(values["rivals"][..., :1], expected, atol=1e-4, rtol=0)


def test_another_method_s_peaks_are_refined_too():
    make = partial(gt.MUSIC, LINE, 3, grid=HALF, refine=LIKELIHOOD)
    covariance = scene("line")[1]
    ours, theirs, kernels = both(make, lambda method: method(covariance))
    assert kernels == ("build_rival", "find_optima")
    assert_same(ours, theirs)


def test_the_search_for_an_imperfect_array_starts_in_the_kernels():
    make, covariance = scene("line", decibels=torch.tensor([25.0, 10.0, 10.0]))
    make = partial(make, refine=gt.LikelihoodRefinement(0.1))
    ours, theirs, kernels = both(make, lambda method: method(covariance))
    assert kernels == ("greedy_search", "build_rival", "find_optima")
    assert_same(ours, theirs)


def test_the_exhaustive_search_and_too_many_angles_leave_the_likelihood_to_pytorch():
    make, covariance = scene("line")
    with watched() as watch:
        gt.GCB(SOLID, 9, grid=gt.SphereGrid(10), refine=LIKELIHOOD, backend="triton")(torch.eye(17))
        with gt.device_limits(exhaustive=True):
            make(refine=LIKELIHOOD, backend="triton")(covariance)
    assert watch.kernels == ("greedy_search", "greedy_search")


def test_the_most_sources_are_found():
    truth = torch.linspace(-0.9, 0.85, 16).asin().rad2deg()
    covariance = drawn(gt.ULA(32), truth, torch.linspace(5, 10, 16), 400).cfloat()
    assert_angles(agreed(partial(gt.GCB, gt.ULA(32), 16, grid=HALF), covariance), truth, 1)


def test_the_functions_of_angles_keep_all_digits():
    @triton.jit
    def there_and_back(given, results):
        entries = tl.arange(0, 4096)
        cosine, sine = angles.phasor(tl.load(given + entries))
        tl.store(results + entries, cosine)
        tl.store(results + 4096 + entries, sine)
        tl.store(results + 8192 + entries, angles.angle_of(3 * sine, 3 * cosine))
        tl.store(results + 12288 + entries, angles.wrapped(tl.load(given + entries)))

    given = torch.cat([torch.arange(-48, 48) * 45.0, torch.randn(4000) * 1e3])
    there_and_back[(1,)](given, results := torch.empty(4, 4096))
    radians = given.double().deg2rad()
    assert_close(
        results[:2].double(), torch.stack([radians.cos(), radians.sin()]), atol=2e-7, rtol=0
    )
    assert_close(
        results[2:].double(), (180 - (180 - given.double()) % 360).expand(2, -1), atol=3e-5, rtol=0
    )


def test_a_source_of_40_db_leaves_the_digits_for_the_next():
    covariance = exact(LINE, [-20.0, 30.0], [40.0, 5.0]).cfloat()
    estimate = agreed(partial(gt.GCB, LINE, 2, grid=HALF), covariance, share=2e-2)
    assert_angles(estimate, gt.GCB(LINE, 2, grid=HALF)(covariance.cdouble()).angles, 0)


@pytest.mark.parametrize("refine", [PARABOLIC, LIKELIHOOD], ids=["parabolic", "likelihood"])
def test_a_bad_item_gets_its_status_and_spoils_no_other(refine, monkeypatch):
    # Two programs then share out the items.
    monkeypatch.setattr(api, "MAX_PROGRAMS", 2)
    make, covariance = scene("line", items=9)
    covariance[0, 1, 2] = torch.nan
    covariance[1, 3, 3] = torch.inf
    covariance[2] = 0
    covariance[3] = -covariance[3]
    covariance[4] = covariance[4].triu()
    covariance[5] = torch.eye(8)
    covariance[6] *= 1e30
    covariance[7] *= 1e-30
    estimate = agreed(partial(make, refine=refine), covariance)
    assert estimate.status.tolist() == [1, 1, 2, 2, 3, 6, 0, 0, 0]


def test_any_batch_shape_and_memory_layout_is_taken(monkeypatch):
    # Two programs then share out the items.
    monkeypatch.setattr(api, "MAX_PROGRAMS", 2)
    make, covariance = scene("line", items=6)
    assert agreed(make, covariance.reshape(2, 3, 8, 8).mH).angles.shape == (2, 3, 3)
    assert agreed(make, covariance[1]).status.shape == ()
    ours, theirs, _ = both(make, lambda method: method.spectrum(covariance[::2]))
    assert_close(ours, theirs, rtol=1e-3, atol=0)


@pytest.mark.parametrize("refine", [None, LIKELIHOOD], ids=["plain", "likelihood"])
def test_each_item_may_have_its_own_count(refine):
    make, covariance = scene("line", items=5)
    counts = torch.tensor([0, 1, 2, 3, 4])
    ours, theirs, kernels = both(
        partial(make, refine=refine), lambda method: method(covariance, counts)
    )
    assert len(kernels) == (3 if refine else 1)
    assert_same(ours, theirs)
    assert ours.found.sum(-1).tolist() == [0, 1, 2, 3, 0]


@pytest.mark.parametrize("refine", [None, PARABOLIC, LIKELIHOOD])
def test_gradients_are_pytorch_s(refine):
    make, covariance = scene("seam", items=2)
    covariance[1] = torch.nan

    def gradient(method):
        given = covariance.clone().requires_grad_()
        estimate = method(given)
        return torch.autograd.grad(estimate.angles.nansum() + estimate.powers.sum(), given)[0]

    ours, theirs, kernels = both(partial(make, refine=refine), gradient)
    assert len(kernels) == (3 if refine is LIKELIHOOD else 1)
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


@pytest.mark.parametrize(("refine", "most"), [(None, 25), (PARABOLIC, 25), (LIKELIHOOD, 80)])
def test_launches_are_few(refine, most):
    covariance = drawn(PAPER_ARRAY, PAPER_ANGLES, PAPER_DB, 125).cfloat()
    method = gt.GCB(PAPER_ARRAY, 4, grid=HALF, refine=refine, backend="triton")
    # The first call makes the tables.
    for _ in range(2):
        with watched() as watch:
            estimate = method(covariance)
    assert watch.operators + len(watch.kernels) <= most
    assert_angles(estimate, PAPER_ANGLES, 1)


@pytest.mark.parametrize(("sensors", "refine", "kernels"), [(8, PARABOLIC, 2), (20, LIKELIHOOD, 3)])
def test_the_kernels_pass_their_trial_with_room_to_spare(sensors, refine, kernels, monkeypatch):
    # As slower, each is passed over, and so the next one gets its trial.
    monkeypatch.setattr(trial, "_seconds", lambda *_: 1.0)
    monkeypatch.setattr(trial, "TOLERANCE", trial.TOLERANCE / 4)
    for name, fresh in {"_failed": set(), "_agreeing": set(), "_faster": {}}.items():
        monkeypatch.setattr(trial, name, fresh)
    on_cpu = runtime.BACKENDS["triton"]._replace(reads=lambda _: True)
    monkeypatch.setitem(runtime.BACKENDS, "triton", on_cpu)
    # Two restarts in place of 16 spare the interpreter most of its time.
    for module in (api, starts):
        monkeypatch.setattr(module, "SEEDS", 2)
    with watched():
        gt.GCB(gt.ULA(sensors), 2, refine=refine)(torch.eye(sensors))
    assert (len(trial._agreeing), trial._failed) == (kernels, set())


def test_products_in_tf32_would_fail_the_trial(monkeypatch):
    def rounded(factor):
        data = ((factor.data.view("i4") + 0x1000) & ~0x1FFF).view("f4")
        return interpreter.TensorHandle(data, factor.dtype)

    dot = interpreter.interpreter_builder.create_dot
    monkeypatch.setattr(
        interpreter.interpreter_builder,
        "create_dot",
        lambda left, right, *rest: dot(rounded(left), rounded(right), *rest),
    )
    call = jobs.Call(torch.eye(8), None, 3, None, None, PARABOLIC)
    with watched(), runtime.using("torch"), pytest.raises(ArithmeticError, match="differ"):
        for each in trial._scenes(call, (True,)):
            trial._compare(api.greedy_estimate, each)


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
