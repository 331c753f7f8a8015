import pytest
import torch
from scenes import drawn
from torch.testing import assert_close

from gcb_torch import GCB, URA, SphereGrid


@pytest.fixture
def estimate():
    covariance = drawn(
        URA(3, 3), 60 * torch.rand(2, 3, 2) + torch.tensor([0, 120]), 10.0, 50, elevation=40.0
    )
    return GCB(URA(3, 3), 2, grid=SphereGrid(10), backend="torch")(covariance.requires_grad_())


@pytest.mark.parametrize(
    "index", [0, -1, slice(1, None), (1, 2), (..., 0), None, [1, 0], torch.rand(2, 3) < 0.5]
)
def test_an_index_applies_to_the_batch_alone(estimate, index):
    part = estimate[index]
    assert_close(part.noise_power, estimate.noise_power[index])
    assert_close(part.angles[..., 1, 0], estimate.angles[..., 1, 0][index])
    assert part.found.shape == part.powers.shape == (*part.status.shape, 2)


def test_indices_beyond_the_batch_are_refused(estimate):
    assert [each.status.shape for each in estimate] == [(3,), (3,)]
    with pytest.raises(IndexError):
        estimate[0, 0, 0]
    with pytest.raises(TypeError, match="no batch"):
        list(estimate[0, 0])


def test_detach_and_to(estimate):
    assert estimate[0].powers.requires_grad
    assert not estimate.detach().powers.requires_grad
    moved = estimate.to("meta", torch.float32)
    assert {field.device.type for field in (moved.angles, moved.found, moved.status)} == {"meta"}
    assert (moved.angles.dtype, moved.found.dtype) == (torch.float32, torch.bool)
    assert estimate.to(dtype=torch.float32).status.dtype == torch.int64
