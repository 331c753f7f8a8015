"""Compiled and exported estimators give the eager values and gradients, or refuse."""

import copy
import gc

import pytest
import torch
from contract.subjects import ESTIMATORS
from scenes import drawn
from torch import nn
from torch.testing import assert_close

import gcb_torch as gt
from gcb_torch._utils import capture

ARRAY = gt.ULA(6)


@pytest.fixture(autouse=True)
def fresh_compiler():
    yield
    torch.compiler.reset()


def batch(items=5):
    return drawn(ARRAY, [-24.0, 31.0], 10.0, 50, (items,)).to(torch.complex64)


def results(call, model, covariance):
    """The values, and the gradients for the input and for every parameter."""
    given = covariance.clone().requires_grad_()
    found = call(given)
    values = [found] if isinstance(found, torch.Tensor) else [found.angles, found.powers]
    total = sum(each.abs().nan_to_num().square().sum() for each in values)
    wanted = [given, *(each for each in model.parameters() if each.requires_grad)]
    return values, torch.autograd.grad(total, wanted, materialize_grads=True)


def assert_same(got, expected, share=0.0):
    for ours, theirs in zip([*got[0], *got[1]], [*expected[0], *expected[1]], strict=True):
        largest = float(theirs.detach().nan_to_num().abs().max())
        assert_close(ours, theirs, rtol=0, atol=share * largest, equal_nan=True)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name == "gcb+learned" else pytest.mark.slow)
        for name in ESTIMATORS
    ],
)
def test_a_compiled_estimator_is_the_eager_one(name):
    model, covariance = ESTIMATORS[name](ARRAY, 2, weighting=gt.DiagonalWeighting(6)), batch()
    covariance[1] = torch.nan
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    assert_same(results(compiled, model, covariance), results(model, model, covariance))
    gc.collect()
    assert not capture._records


@pytest.mark.slow
def test_a_network_trains_through_inductor():
    front = gt.CovarianceNetwork(6, width=4, depth=1)
    model = gt.UnrolledGCB(ARRAY, 2, refine=gt.ParabolicRefinement(), front=front)
    compiled = torch.compile(model, fullgraph=True, dynamic=True)
    for items in (5, 7):  # A graph's first run is checked in a mode that turns autograd off.
        covariance = batch(items)
        assert_same(results(compiled, model, covariance), results(model, model, covariance))


@pytest.mark.slow
def test_counts_masks_spectra_and_further_axes_are_captured():
    gcb, covariance = gt.GCB(ARRAY, 2), batch()
    plane = gt.GCB(gt.URA(2, 3), 2, grid=gt.SphereGrid(step=10))
    counts, mask = torch.tensor([0, 1, 2, 2, 1]), torch.arange(6) != 2

    def work(given):
        some = gcb(given, counts, sensors=mask)
        return some.angles, some.status, gcb.spectrum(given, 1), plane(given).angles

    compiled = torch.compile(work, fullgraph=True, backend="aot_eager")
    assert_close(compiled(covariance), work(covariance), rtol=0, atol=0, equal_nan=True)


@pytest.mark.slow
def test_each_copy_of_an_estimator_answers_for_itself():
    first, covariance = gt.GCB(ARRAY, 2, weighting=gt.DiagonalWeighting(6)), batch()
    for _ in range(10):  # More than the compiler would make graphs for.
        model = copy.deepcopy(first)
        nn.init.normal_(next(model.parameters()), std=0.3)
        compiled = torch.compile(model, fullgraph=True, backend="eager")
        assert torch.equal(compiled(covariance).powers, model(covariance).powers)


@pytest.mark.slow
def test_what_a_graph_cannot_follow_is_refused_or_left_outside_it():
    gains = torch.ones(6, requires_grad=True)
    stray = gt.GCB(ARRAY, 2, weighting=lambda each: (each * gains * gains[:, None], gains))
    with pytest.raises(RuntimeError, match="none of its parameters"):
        torch.compile(stray, backend="aot_eager")(batch())

    def counted(given):
        return gt.find_sources(given, ARRAY, 50)

    covariance, compiled = batch(), torch.compile(counted, backend="aot_eager")
    assert_same(results(compiled, stray, covariance), results(counted, stray, covariance))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["gcb", "gcb+parabolic", "gcb+likelihood", "gcb+learned", "unrolled", "capon", "esprit"]
)
def test_an_exported_graph_has_the_gradient_though_its_example_had_none(name):
    model, covariance = ESTIMATORS[name](ARRAY, 2, backend="torch"), batch()
    exported = torch.export.export(model, (covariance,)).module()
    with gt.device_limits(wait=False):
        expected = results(model, model, covariance)
    assert_same(results(exported, exported, covariance), expected, 1e-5)


@pytest.mark.slow
def test_inductor_keeps_the_gradient_of_an_exported_graph():
    grid, covariance = gt.AzimuthGrid(-90, 90, 2), batch()
    model = gt.GCB(ARRAY, 2, grid=grid, refine=gt.ParabolicRefinement(), backend="torch")
    compiled = torch.compile(torch.export.export(model, (covariance,)).module(), fullgraph=True)
    assert_same(results(compiled, model, covariance), results(model, model, covariance), 1e-3)


@pytest.mark.slow
def test_a_graph_that_is_exported_under_tf32_takes_its_products_in_double_precision():
    torch.set_float32_matmul_precision("high")
    try:
        graph = torch.export.export(gt.GCB(ARRAY, 2), (batch(),)).graph
    finally:
        torch.set_float32_matmul_precision("highest")
    products = [each for each in graph.nodes if "mm" in each.name or "matmul" in each.name]
    assert products
    assert {each.meta["val"].dtype for each in products} <= {torch.float64, torch.complex128}


@pytest.mark.slow
def test_transforms_see_through_a_compiled_estimator():
    model, covariance = gt.GCB(ARRAY, 2, refine=gt.ParabolicRefinement()), batch()
    slopes = torch.func.grad(lambda given: model(given).angles.sum())
    assert_close(torch.compile(slopes, backend="aot_eager")(covariance), slopes(covariance))


@pytest.mark.slow
def test_a_graph_that_is_exported_with_no_gradient_has_none():
    with torch.no_grad():
        exported = torch.export.export(gt.UnrolledGCB(ARRAY, 2), (batch(),)).module()
    assert not exported(batch().requires_grad_()).powers.requires_grad
