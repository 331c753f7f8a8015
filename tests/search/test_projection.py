"""The least-squares fit in noise that is not white."""

import torch
from torch.testing import assert_close

from gcb_torch.search.projection import Projection


def test_a_precision_is_the_same_as_whitening_the_data_and_the_steering_vectors():
    torch.manual_seed(0)
    snapshots, whitening, steering, others = (
        torch.randn(2, 3, *shape, dtype=torch.complex128)
        for shape in ((5, 20), (5, 5), (2, 5), (4, 5))
    )
    directions, found = torch.zeros(2, 2, 1), torch.ones(2, 2, dtype=torch.bool)
    ridge, dimension, precision = torch.zeros(()), torch.tensor(3), whitening.mH @ whitening
    covariance = snapshots @ snapshots.mH
    fit = Projection.of(covariance, directions, found, steering, ridge, dimension, precision)

    columns, data = whitening @ steering.mT, whitening @ snapshots
    signals = torch.linalg.lstsq(columns, data).solution
    assert_close(fit.sources(), signals @ signals.mH)
    assert_close(fit.residual, (data - columns @ signals).abs().square().sum((-2, -1)))
    projector = precision - whitening.mH @ columns @ columns.pinverse() @ whitening
    assert_close(fit.projector(), projector)
    assert_close(fit.nulled(others), others @ projector.mT)
