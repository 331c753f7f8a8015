from functools import partial

import pytest
import torch
from scenes import drawn, exact
from torch import nn
from torch.testing import assert_close

import gcb_torch as gt

NESTED = gt.SensorArray([[0, -0.5 * n] for n in (0, 1, 2, 3, 7, 11)])
ANGLES = torch.linspace(-0.8, 0.8, 8).double().asin().rad2deg() + 0.37


@pytest.mark.parametrize(
    ("places", "size"), [((0, 1, 2, 3, 7, 11), 12), ((6, 0, 4, 1), 7), ((0, 2, 3, 4, 6, 9), 8)]
)
def test_an_exact_covariance_gives_that_of_the_full_line(places, size):
    array = gt.SensorArray([[0.1 * n, -0.4 * n] for n in places])
    coarray = gt.Coarray(array)
    assert coarray.virtual_array.num_sensors == size
    expected = exact(coarray.virtual_array, [-20.0, 31.0], [3.0, 0.0])
    assert_close(coarray(exact(array, [-20.0, 31.0], [3.0, 0.0])), expected)


@pytest.mark.parametrize(
    "make", [gt.MUSIC, gt.RootMUSIC, partial(gt.GCB, refine=gt.LikelihoodRefinement())]
)
def test_six_sensors_find_eight_sources(make):
    coarray = gt.Coarray(NESTED)
    model = nn.Sequential(coarray, make(coarray.virtual_array, 8))
    angles = model(drawn(NESTED, ANGLES, 0.0, 1000, (300,))).angles
    assert ((angles - ANGLES).abs().amax(1) < 1).double().mean() >= 0.95


def test_gradients_bad_items_and_model_files(tmp_path):
    gt.save(gt.Coarray(NESTED), tmp_path / "model.pt")
    coarray, covariance = gt.load(tmp_path / "model.pt"), drawn(NESTED, ANGLES, 0.0, 50, (2,))
    assert torch.autograd.gradcheck(coarray, covariance.clone().requires_grad_(), fast_mode=True)
    covariance[1, 0, 0] = torch.nan
    assert coarray(covariance).isnan().all(-1).all(-1).tolist() == [False, True]
    with pytest.raises(ValueError, match="whole multiples"):
        gt.Coarray(gt.UCA(5, 0.5))
