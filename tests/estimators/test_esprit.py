import math

import numpy as np
import pytest
import torch
from doa_py.algorithm import esprit
from doa_py.arrays import UniformLinearArray
from scenes import assert_angles, drawn, exact

from gcb_torch import ESPRIT, UCA, ULA, SensorArray, Status, sample_covariance
from gcb_torch.simulation import simulate_snapshots

ARRAY = ULA(9)


@pytest.mark.parametrize("count", [1, 3, 6])
def test_it_matches_doa_py(count):
    steering = ARRAY.steering(torch.linspace(-50, 55, count).double())
    snapshots = simulate_snapshots(steering, 1.0, 40, batch_shape=(5,))
    snapshots -= snapshots.mean(-1, keepdim=True)  # doa_py removes the mean.
    line = UniformLinearArray(m=9, dd=0.5)
    expected = [esprit(each.numpy(), count, line, 3e8) for each in snapshots]
    assert_angles(ESPRIT(ARRAY, count)(sample_covariance(snapshots)), np.array(expected), 1e-8)


@pytest.mark.parametrize(("heading", "spacing"), [(0, 0.5), (35, 0.3), (-70, 0.45)])
def test_it_is_exact_on_a_line_in_any_direction(heading, spacing):
    along = torch.tensor(
        [-math.sin(math.radians(heading)), math.cos(math.radians(heading))], dtype=torch.float64
    )
    array = SensorArray(spacing * torch.arange(7.0).double()[:, None] * along)
    angles = [heading - 40.0, heading + 3.0, heading + 5.0]
    assert_angles(ESPRIT(array, 3)(exact(array, angles, [0.0, 30.0, 10.0])), angles, 1e-6)


def test_a_covariance_of_lower_rank_gives_fewer_sources():
    estimate = ESPRIT(ARRAY, 3)(exact(ARRAY, [12.0], 10.0))
    assert_angles(estimate, [12, torch.nan, torch.nan], 1e-8)
    assert estimate.status == Status.TOO_FEW_PEAKS


@pytest.mark.parametrize("equal_eigenvalues", [False, True])
def test_gradients(equal_eigenvalues):
    orthogonal = [0.0, math.degrees(math.asin(4 / 9))]
    covariance = (
        exact(ARRAY, orthogonal, 5.0) if equal_eigenvalues else drawn(ARRAY, orthogonal, 5.0, 20)
    )
    estimator = ESPRIT(ARRAY, 3)
    assert torch.autograd.gradcheck(
        lambda matrix: estimator((matrix + matrix.mH) / 2, 2).angles[:2],
        covariance.requires_grad_(),
        fast_mode=True,
    )


def test_other_arrays_are_refused():
    with pytest.raises(ValueError, match="ESPRIT needs a uniform linear array"):
        ESPRIT(UCA(6, 0.5), 2)
