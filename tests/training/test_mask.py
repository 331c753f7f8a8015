"""The learned mask on snapshots."""

import math

import pytest
import torch

import gcb_torch as gt
from gcb_torch.simulation import RandomScenes
from gcb_torch.training import subspace_loss

ARRAY = gt.ULA(8)
SCENES = RandomScenes(
    num_sources=2, min_separation=15, num_snapshots=40, spikes=0.1, bursts=0.15, impulse_db=15
)


def disturbed():
    mask = gt.SnapshotMask()
    for weights in mask.parameters():
        weights.data += 0.05 * torch.randn_like(weights)
    return mask


def test_it_starts_as_the_robust_covariance():
    snapshots = SCENES.draw(ARRAY, 8).snapshots
    wanted = gt.robust_covariance(snapshots)
    assert (gt.SnapshotMask()(snapshots) - wanted).norm() < 0.02 * wanted.norm()


def test_scale_and_the_order_of_sensors_and_snapshots_do_not_matter(tmp_path):
    mask, snapshots = disturbed(), SCENES.draw(ARRAY, 4).snapshots.to(torch.complex128)
    gt.save(mask, tmp_path / "mask.pt")
    other = gt.load(tmp_path / "mask.pt")(1e-6 * snapshots.flip(-1, -2))
    torch.testing.assert_close(1e12 * other.flip(-1, -2), mask(snapshots))


def test_a_bad_item_spoils_neither_the_others_nor_the_gradient():
    mask, snapshots = disturbed(), SCENES.draw(ARRAY, 4).snapshots
    snapshots[0, 0, 0], snapshots[1], snapshots[2, 3], snapshots[2, :, 30:] = math.nan, 0, 0, 0
    result = mask(snapshots)
    assert result[0].isnan().all() and not result[1].any() and result[2:].isfinite().all()
    torch.testing.assert_close(result[3], mask(snapshots[3]), atol=1e-3, rtol=1e-3)
    result[1:].real.sum().backward()
    assert all(weights.grad.isfinite().all() for weights in mask.parameters())


def test_covariances_are_refused():
    with pytest.raises(ValueError, match="these are covariances"):
        gt.SnapshotMask()(SCENES.draw(ARRAY, 2).covariance)


@pytest.mark.slow
def test_training_lowers_the_loss_on_other_trials():
    mask, unseen = gt.SnapshotMask(), SCENES.draw(ARRAY, 100)
    optimizer = torch.optim.Adam(mask.parameters(), 0.01)

    def loss(trials):
        return subspace_loss(mask(trials.snapshots), ARRAY.steering(trials.angles))

    before = loss(unseen).item()
    for _ in range(20):
        optimizer.zero_grad()
        loss(SCENES.draw(ARRAY, 16)).backward()
        optimizer.step()
    assert loss(unseen).item() < 0.9 * before
