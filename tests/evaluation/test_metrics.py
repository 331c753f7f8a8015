import math

import pytest
import torch
from scipy.optimize import linear_sum_assignment

from gcb_torch.evaluation import (
    angle_errors,
    misdetected,
    pair_greedily,
    pair_optimally,
    rmse,
    rmse_per_source,
)

NAN = math.nan


@pytest.mark.parametrize(("sources", "estimates"), [(1, 1), (4, 4), (3, 5), (5, 3), (8, 8), (8, 6)])
def test_optimal_pairing_matches_scipy(sources, estimates):
    truth, estimated = (180 * torch.rand(2, 10, n).double() - 90 for n in (sources, estimates))
    totals = angle_errors(estimated, truth, missing_error=0).square().sum(-1)
    costs = (truth[..., None] - estimated[..., None, :]).square().flatten(0, 1).numpy()
    expected = [cost[linear_sum_assignment(cost)].sum() for cost in costs]
    assert totals.flatten().tolist() == pytest.approx(expected)


def test_the_strongest_source_chooses_first_in_the_papers_pairing():
    truth, estimated = [0, 10], [6, 50]
    assert pair_greedily(estimated, truth, [2, 1]).tolist() == [0, 1]
    assert pair_greedily(estimated, truth, [1, 2]).tolist() == [1, 0]
    assert pair_optimally(estimated, truth).tolist() == [0, 1]
    assert pair_greedily([6, NAN], truth, [2, 1]).tolist() == [0, -1]
    assert pair_optimally([6, NAN], truth).tolist() == [-1, 0]


def test_distances_wrap_and_follow_great_circles():
    assert angle_errors([-179], [178]).item() == 3
    assert angle_errors([-89], [88], period=180).item() == 3
    errors = angle_errors([[180, 89], [90, 0]], [[0, 88], [90, 30]], elevation=True)
    assert errors.tolist() == pytest.approx([3, 30])


def test_a_missing_source_is_counted_and_padding_is_not():
    errors = angle_errors([[1, NAN], [23, NAN]], [[0, 20], [NAN, 20]])
    assert rmse(errors).item() == pytest.approx(math.sqrt((1 + 90**2 + 9) / 2))
    assert rmse_per_source(errors).tolist() == pytest.approx([1, math.sqrt((90**2 + 9) / 2)])
    assert misdetected([[1, NAN], [23, NAN]], [[0, 20], [NAN, 20]]).tolist() == [True, False]
    assert angle_errors(torch.zeros(0), [5]).item() == 90


def test_misdetection_is_the_papers_rule():
    truth = torch.tensor([-30.1, -20.02, -10.02, 3.02])
    estimated = truth + 3 * torch.randn(2000, 4)
    expected = (estimated.sort().values - truth).abs().amax(-1) > 5
    assert torch.equal(misdetected(estimated, truth), expected)
    assert misdetected([[0.5], [1.5]], [0], threshold=1).tolist() == [False, True]


@pytest.mark.parametrize("elevation", [False, True])
def test_gradients_are_finite_at_missing_and_exact_estimates(elevation):
    truth = torch.tensor([[10.0, 20], [50, 30], [-70, 5]])
    estimated = torch.tensor([[10.0, 20], [52, 30], [NAN, NAN]], requires_grad=True)
    pick = (...,) if elevation else (..., 0)
    rmse(angle_errors(estimated[pick], truth[pick], elevation=elevation)).backward()
    assert estimated.grad.isfinite().all()
    assert estimated.grad[1, 0] > 0


def test_forgetting_elevation_is_an_error():
    with pytest.raises(ValueError, match="elevation=True"):
        angle_errors(torch.zeros(5, 3, 2), torch.zeros(5, 2))


@pytest.mark.parametrize(("shape", "remedy"), [((5,), "-1"), ((5, 2), "-2")])
def test_one_label_for_each_item_needs_its_source_axis(shape, remedy):
    truth = torch.rand(shape)
    with pytest.warns(UserWarning, match=rf"5 sources in every item.*unsqueeze\({remedy}\)"):
        angle_errors(truth.unsqueeze(1), truth, elevation=len(shape) == 2)
