import numpy as np
import pytest
import scipy.ndimage
import torch

from gcb_torch import UCA, ULA, AzimuthGrid, SensorArray
from gcb_torch.search.peaks import find_topology, highest_peaks
from gcb_torch.search.tables import SearchSpace


@pytest.mark.parametrize("kind", ["line", "pairs", "table", "rows"])
def test_forms_and_their_adjoint_equal_the_definition(kind, monkeypatch):
    if kind == "table":
        monkeypatch.setattr("gcb_torch.search.forms.MAX_PAIR_SENSORS", 0)
    if kind == "rows":
        monkeypatch.setattr("gcb_torch.search.forms.MAX_PAIR_TABLE", 0)
    array, grid = ULA(7) if kind == "line" else UCA(7, 0.5), AzimuthGrid(-70, 50, 1.5)
    steering = array.steering(grid.angles)
    matrices = torch.randn(3, 1, 7, 7, dtype=torch.complex128)
    matrices, powers = matrices + matrices.mH, torch.rand(3, 1, grid.size).double()
    manifold = SearchSpace(array, grid).tables(matrices).evaluator
    form = (steering.conj() * (matrices @ steering)).sum(-2).real
    torch.testing.assert_close(manifold.form(matrices), form)
    model = (steering * powers.unsqueeze(-2)) @ steering.mH
    torch.testing.assert_close(manifold.synthesize(powers), model)


@pytest.mark.parametrize("shape", [(1500,), (37,), (30, 41), (5, 6, 7)])
@pytest.mark.parametrize("count", [1, 4])
def test_peaks_are_those_of_scipys_maximum_filter(shape, count):
    spectra = torch.rand(20, *shape, dtype=torch.float64)
    unrelated = torch.randn(spectra[0].numel(), 64, dtype=torch.complex128)
    found = highest_peaks(spectra.flatten(1), find_topology(unrelated, shape), count)
    for spectrum, peaks in zip(spectra.numpy(), found, strict=True):
        heights = spectrum * (spectrum == scipy.ndimage.maximum_filter(spectrum, 3))
        assert peaks.tolist() == np.argsort(-heights.ravel())[:count].tolist()


def test_a_plateau_is_one_peak():
    topology = find_topology(torch.eye(7, dtype=torch.complex128), (7,))
    spectrum = torch.tensor([[3.0, 3, 1, 2, 2, 2, 1]]).double()
    assert highest_peaks(spectrum, topology, 3).tolist() == [[0, 3, -1]]


def test_a_wideband_lines_table_is_right_when_built_in_pieces(monkeypatch):
    monkeypatch.setattr("gcb_torch.search.forms.PIECE", 200)
    array, grid = SensorArray(ULA(5).positions, [1.0, 1.5, 2.0]), AzimuthGrid(-70, 50, 1.5)
    steering, matrices = array.steering(grid.angles), torch.randn(2, 3, 5, 5).cdouble()
    matrices = matrices + matrices.mH
    evaluator = SearchSpace(array, grid).tables(matrices).evaluator
    form = (steering.conj() * (matrices @ steering)).sum(-2).real
    torch.testing.assert_close(evaluator.form(matrices), form)
