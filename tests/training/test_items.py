"""What belongs to each item of a batch: its padding, its side inputs and its gradient."""

import math

import pytest
import torch
from torch import nn

import gcb_torch as gt
from gcb_torch.training import clip_item_gradients, likelihood_loss, spurious_loss

LINE, CIRCLE = gt.ULA(6), gt.UCA(6, 0.5)


def moving(array):
    return nn.Parameter(array.positions.clone())


LEARNABLE = {
    "positions": lambda: gt.SensorArray(moving(LINE)),
    "wideband": lambda: gt.SensorArray(moving(LINE), [1.0, 1.3]),
    "coupling": lambda: gt.CoupledArray(LINE, learnable=True),
    "coupled positions": lambda: gt.CoupledArray(gt.SensorArray(moving(LINE)), torch.eye(6)),
    "pattern": lambda: gt.PatternedArray(CIRCLE, [1, 0.3], 60 * torch.arange(6), learnable=True),
    "near": lambda: gt.NearFieldArray(moving(LINE), distances=(3, 20)),
    "slowness": lambda: gt.SlownessArray(moving(CIRCLE), 300, speeds=(300, 600)),
}


@pytest.mark.parametrize("name", LEARNABLE)
def test_padding_gives_the_gradient_of_the_trials_taken_one_by_one(name):
    array = LEARNABLE[name]()
    angles = torch.tensor([[-20.0, 30.0], [10.0, math.nan]], dtype=torch.float64)
    extra = {"distance": 8 + angles / 10, "speed": 400 + angles}.get(array.extra_axis)
    bins = (array.num_bins,) if array.num_bins else ()
    covariance = gt.sample_covariance(torch.randn(2, *bins, 6, 20, dtype=torch.complex128))

    def loss(*part):
        more = {} if extra is None else {array.extra_axis: extra[part]}
        return likelihood_loss(covariance[part[0]], array.steering(angles[part], **more))

    alone = (loss(slice(0, 1)) + loss(slice(1, 2), slice(1))) / 2
    weights = list(array.parameters())
    padded = torch.autograd.grad(loss(slice(None)), weights)
    torch.testing.assert_close(padded, torch.autograd.grad(alone, weights))
    assert array.steering(angles)[1, ..., 1].isnan().all()


class Shifted(nn.Module):
    """Moves every source of an item by that item's step in the sine of the azimuth."""

    def __init__(self):
        super().__init__()
        self.gain, self.sizes = nn.Parameter(torch.ones(())), []

    def forward(self, covariance, shift):
        self.sizes.append(len(shift))
        ramp = (-1j * math.pi * self.gain * shift[:, None] * torch.arange(6)).exp()
        return covariance * ramp[:, :, None] * ramp.conj()[:, None]


def test_side_inputs_are_split_with_the_batch():
    shift = torch.linspace(-0.8, 0.8, 4000).reshape(2, 2000)
    covariance = (torch.ones(6, 6) + torch.eye(6)).expand(2, 2000, 6, 6)
    model = gt.UnrolledGCB(LINE, 1, front=Shifted())
    angles = model(covariance, inputs={"shift": shift}).angles
    assert len(model.front.sizes) > 1
    torch.testing.assert_close(angles[..., 0], shift.asin().rad2deg(), atol=0.1, rtol=0)
    with pytest.raises(ValueError, match="no network takes the input 'shfit'"):
        model(covariance, inputs={"shfit": shift})
    with pytest.raises(ValueError, match="batch's axes"):
        model.spectrum(covariance, inputs={"shift": shift[0]})


def test_each_items_gradient_is_clipped_and_keeps_its_direction():
    values = torch.zeros(6, 2, 2, dtype=torch.complex64, requires_grad=True)
    directions = torch.randn(6, 2, 2, dtype=torch.complex64).sgn() / 2
    sizes = torch.tensor([1, 2, 1e6, 0, 0, math.nan]).reshape(6, 1, 1)
    clip_item_gradients(values, 3).backward(directions * sizes)
    wanted = torch.tensor([1, 2, 6, 0, 0, 0]).reshape(6, 1, 1)
    torch.testing.assert_close(values.grad, directions * wanted)


def test_only_an_estimate_with_no_source_is_spurious():
    angles = torch.tensor([[-40.0, 10.0, 30.0], [5.0, 20.0, math.nan], [0.0, math.nan, math.nan]])
    truth = torch.tensor([[29.0, -41.0], [21.0, math.nan], [math.nan, math.nan]])
    strengths = torch.arange(1.0, 10).reshape(3, 3).requires_grad_()
    loss = spurious_loss(angles, strengths, truth)
    loss.backward()
    assert loss.item() == pytest.approx((2 + 4 + 7) / 3)
    assert (strengths.grad > 0).int().tolist() == [[0, 1, 0], [1, 0, 0], [1, 0, 0]]
