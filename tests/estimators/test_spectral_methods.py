"""Bartlett, Capon, MUSIC, root-MUSIC and smoothing, against their formulas and two peers."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from gcb_torch import (
    MUSIC,
    UCA,
    ULA,
    URA,
    AzimuthGrid,
    Bartlett,
    Capon,
    LikelihoodRefinement,
    ParabolicRefinement,
    RootMUSIC,
    SensorArray,
    SpatialSmoothing,
    SphereGrid,
    Status,
    sample_covariance,
)
from gcb_torch.kernels import jobs, runtime
from gcb_torch.search.forms import diagonal_sums
from gcb_torch.search.roots import start_roots
from gcb_torch.simulation import model_covariance, simulate_covariance, simulate_snapshots

ARRAY = ULA(12)
TRUTH = torch.tensor([-31.3, -4.0, 22.6], dtype=torch.float64)
STEERING = ARRAY.steering(TRUTH)
GRID = AzimuthGrid(-90, 90, 0.5)

backends = pytest.mark.parametrize("backend", ["torch", "numba"])
precisions = pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])


def centred_snapshots():
    """Snapshots with no mean, so that doa_py's `np.cov` is a multiple of the sample covariance."""
    snapshots = simulate_snapshots(STEERING, [1.0, 0.5, 2.0], 40)
    return snapshots - snapshots.mean(-1, keepdim=True)


def unit_covariances(size, batch, length):
    covariance = sample_covariance(torch.randn(batch, size, length, dtype=torch.complex128))
    return covariance / covariance.diagonal(dim1=1, dim2=2).real.mean(-1)[:, None, None]


@backends
def test_bartlett_and_capon_match_pyargus(backend):
    peer = pytest.importorskip("pyargus.directionEstimation")
    covariance = sample_covariance(centred_snapshots())
    given = covariance.numpy(), ARRAY.steering(GRID.angles).numpy()
    for method, expected in (
        (Bartlett, peer.DOA_Bartlett(*given) / 12**2),
        (Capon, peer.DOA_Capon(*given)),
    ):
        spectrum = method(ARRAY, 3, grid=GRID, backend=backend).spectrum(covariance)
        np.testing.assert_allclose(spectrum, expected.real, rtol=1e-9)


@backends
def test_music_root_music_and_smoothing_match_doa_py(backend):
    peer = pytest.importorskip("doa_py.algorithm")
    line = pytest.importorskip("doa_py.arrays").UniformLinearArray(12, 0.5)
    snapshots = centred_snapshots()
    covariance, given = sample_covariance(snapshots), (snapshots.numpy(), 3, line, 3e8)
    spectrum = MUSIC(ARRAY, 3, grid=GRID, backend=backend).spectrum(covariance)
    np.testing.assert_allclose(spectrum, peer.music(*given, GRID.angles.numpy()), rtol=1e-9)
    angles = RootMUSIC(ARRAY, 3, backend=backend)(covariance).angles
    np.testing.assert_allclose(angles, peer.root_music(*given), atol=1e-8)
    spectrum = MUSIC(ULA(8), 3, grid=GRID, backend=backend).spectrum(
        SpatialSmoothing(8)(covariance)
    )
    expected = peer.smoothed_music(*given, GRID.angles.numpy(), 8)
    np.testing.assert_allclose(spectrum, expected, rtol=1e-9)


@pytest.mark.parametrize("method", [Bartlett, Capon, MUSIC])
@pytest.mark.parametrize(
    ("array", "grid"),
    [(ARRAY, None), (ULA(5, 0.4), AzimuthGrid(-50, 40, 1)), (URA(3, 3, 0.4), SphereGrid(5))],
)
def test_backends_agree(method, array, grid):
    covariance = simulate_covariance(array.steering(TRUTH[::2]), 1.0, 30, batch_shape=(19,))
    covariance[3], covariance[7, 1, 2] = 0, torch.nan
    for counts in (None, torch.arange(19) % 3):
        compiled, plain = (
            method(array, 2, grid=grid, backend=backend)(covariance, counts)
            for backend in ("numba", "torch")
        )
        assert_close(vars(compiled), vars(plain), equal_nan=True)


@pytest.mark.parametrize("backend", ["torch", "numba"])
@precisions
@pytest.mark.parametrize("size", [2, 3, 9, 33])
def test_subspaces_and_inverses_match_numpy(backend, dtype, size):
    covariance, counts = unit_covariances(size, 21, 3 * size), torch.arange(21) % size
    covariance[0] = torch.diag(torch.linspace(0.5, 1.5, size))
    given, rounding = covariance.to(dtype), torch.finfo(dtype).eps
    with runtime.using(backend):
        projector = jobs.noise_projector(given, counts, rounding)
        level = jobs.noise_level(given, counts)
        inverse, exists = jobs.invert(given, level, rounding)
    assert exists.all()
    for item, matrix in enumerate(covariance.numpy()):
        values, vectors = np.linalg.eigh(matrix)
        rank = size - int(counts[item])
        noise, tolerance = vectors[:, :rank], {"atol": 2000 * rounding}
        np.testing.assert_allclose(projector[item], noise @ noise.conj().T, **tolerance)
        np.testing.assert_allclose(level[item], values[:rank].mean(), **tolerance)
        expected = np.linalg.inv(matrix + values[:rank].mean() * np.eye(size))
        np.testing.assert_allclose(inverse[item], expected, **tolerance)


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("size", [2, 3, 8, 40])
def test_roots_match_numpy(backend, size):
    lags = diagonal_sums(unit_covariances(size, 11, size))
    with runtime.using(backend):
        roots, converged = jobs.polish_roots(*start_roots(lags), 60)
    assert converged.all()
    for ours, row in zip(roots.numpy(), lags.numpy(), strict=True):
        expected = np.roots(np.concatenate([row[::-1], row[1:].conj()]))
        inner = expected[np.abs(expected) < 1]
        assert np.abs(ours[:, None] - inner).min(0).max() < 1e-8


@backends
@precisions
def test_root_music_is_exact_without_noise(backend, dtype):
    truth = torch.tensor([[-60.123, 10.0, 10.7], [-89.0, 0.0, 45.678]], dtype=torch.float64)
    covariance = model_covariance(ARRAY.steering(truth), 1.0, noise_power=0.0).to(dtype)
    estimate = RootMUSIC(ARRAY, 3, backend=backend)(covariance).check()
    assert_close(estimate.angles.double(), truth, atol=1e-3, rtol=0)
    assert_close(estimate.powers.double(), torch.ones_like(truth), atol=1e-2, rtol=0)


@pytest.mark.parametrize("heading", [0.0, 30.0, 90.0, 200.0])
@pytest.mark.parametrize("spacing", [0.2, 0.5, 0.7])
def test_root_music_takes_a_line_in_any_direction(heading, spacing):
    along = np.array([np.cos(np.deg2rad(heading)), np.sin(np.deg2rad(heading))])
    array = SensorArray(np.arange(7)[:, None] * along * spacing * 3 + 5, wavelength=3)
    estimator = RootMUSIC(array, 2)
    truth = estimator.grid.angles.mean() + torch.tensor([-35.55, 20.25], dtype=torch.float64)
    assert_close(estimator(model_covariance(array.steering(truth), 1.0)).angles, truth)


@backends
def test_root_music_keeps_to_real_directions(backend):
    array = ULA(10, 0.25)
    covariance = simulate_covariance(array.steering([0.0, 88.0]), 3.0, 100, batch_shape=(50,))
    angles = RootMUSIC(array, 2, backend=backend)(covariance).check().angles
    assert (angles[:, 1] == 90).any() and angles[:, 1].min() > 75 and angles[:, 0].abs().max() < 1


@backends
def test_root_music_makes_up_no_source_and_reports_failure(backend):
    covariance = model_covariance(STEERING[:, :1], 1.0)
    estimate = RootMUSIC(ARRAY, 3, backend=backend)(torch.diag(torch.linspace(1, 2, 12)))
    assert not estimate.found.any() and estimate.status == Status.TOO_FEW_PEAKS
    hurried = RootMUSIC(ARRAY, 1, max_iterations=1, backend=backend)
    assert hurried(covariance).status == Status.NOT_CONVERGED


def test_root_music_refuses_other_arrays():
    with pytest.raises(ValueError, match="uniform linear array"):
        RootMUSIC(UCA(6, 0.5), 2)
    with pytest.raises(ValueError, match="vertical"):
        RootMUSIC(SensorArray([[0, 0, 0], [0, 0, 0.5], [0, 0, 1.0]]), 1)


@backends
@precisions
def test_capon_needs_loading_exactly_where_the_covariance_is_singular(backend, dtype):
    snapshots = simulate_snapshots(STEERING.to(dtype), 10.0, 40, batch_shape=(40,))
    dead, twin = snapshots.clone(), snapshots.clone()
    dead[:, 4], twin[:, 4] = 0, snapshots[:, 9]
    capon = Capon(ARRAY, 3, backend=backend)
    capon(sample_covariance(snapshots)).check()
    capon(sample_covariance(dead)).check()
    for singular in (snapshots[..., :11], snapshots[..., :1], dead[..., :10], twin):
        covariance = sample_covariance(singular)
        estimate = capon(covariance)
        assert (estimate.status == Status.NEEDS_LOADING).all() and not estimate.found.any()
        assert not capon.spectrum(covariance).any()
        Capon(ARRAY, 3, loading="auto", backend=backend)(covariance).check()


@backends
@precisions
def test_automatic_loading_finds_sources_from_few_snapshots_and_without_noise(backend, dtype):
    few = simulate_covariance(STEERING.to(dtype), 10.0, 8, batch_shape=(20,))
    clean = model_covariance(STEERING.to(dtype), 1.0, noise_power=0.0)
    estimate = Capon(ARRAY, 3, loading="auto", backend=backend)(torch.cat([few, clean[None]]))
    assert (estimate.angles - TRUTH).abs().max() < 1


@backends
def test_loading_is_relative_or_the_noise_level(backend):
    covariance = model_covariance(STEERING, [3.0, 2.0, 1.0], noise_power=4.0)
    steering = ARRAY.steering(GRID.angles)
    for loading, added in ((0.2, 2.0), ("auto", 4.0)):
        solved = torch.linalg.solve(covariance + added * torch.eye(12), steering)
        capon = Capon(ARRAY, 3, grid=GRID, loading=loading, backend=backend)
        assert_close(capon.spectrum(covariance), 1 / (steering.conj() * solved).sum(0).real)


@pytest.mark.parametrize("loading", [-1, float("nan"), float("inf"), "automatic", None, True])
def test_bad_loading_is_refused(loading):
    with pytest.raises(ValueError, match="loading must be"):
        Capon(ARRAY, 3, loading=loading)


@backends
@pytest.mark.parametrize("method", [Bartlett, Capon, MUSIC])
def test_wideband_ignores_empty_bins(method, backend):
    array = SensorArray(UCA(8, 0.1).positions, torch.linspace(0.1, 0.25, 6))
    truth = torch.tensor([-100.0, 40.0], dtype=torch.float64)
    covariance = simulate_covariance(array.steering(truth), 1.0, 200, batch_shape=(3, 1))
    covariance[1, :3], covariance[2] = 0, 0
    estimate = method(array, 2, grid=AzimuthGrid(-179, 180, 1), backend=backend)(covariance)
    assert (estimate.angles[:2] - truth).abs().max() <= 2
    assert estimate.status.tolist() == [0, 0, Status.NO_POWER]


@backends
def test_wideband_capon_leaves_out_singular_bins(backend):
    array = SensorArray(UCA(6, 0.1).positions, [0.15, 0.2, 0.25])
    covariance = model_covariance(array.steering([40.0]), 1.0).repeat(2, 1, 1, 1)
    covariance[0, 0], covariance[1] = 1, 1
    estimate = Capon(array, 1, grid=AzimuthGrid(-179, 180, 1), backend=backend)(covariance)
    assert estimate.angles[0] == 40 and estimate.status.tolist() == [0, Status.NEEDS_LOADING]


@backends
@pytest.mark.parametrize("method", [Bartlett, Capon, MUSIC])
def test_refinements_move_the_peaks_off_the_grid(method, backend):
    truth = torch.tensor([-30.4, 10.6], dtype=torch.float64)
    covariance = model_covariance(ARRAY.steering(truth), 0.3)
    for refine, tolerance in ((ParabolicRefinement(), 0.3), (LikelihoodRefinement(), 1e-4)):
        estimator = method(ARRAY, 2, grid=AzimuthGrid(-90, 90, 1), refine=refine, backend=backend)
        assert_close(estimator(covariance).check().angles, truth, atol=tolerance, rtol=0)


@pytest.mark.parametrize(
    "estimator",
    [
        Bartlett(ULA(4), 2, grid=GRID, refine=ParabolicRefinement()),
        Capon(ULA(4), 2, grid=GRID, refine=ParabolicRefinement(), loading="auto"),
        MUSIC(ULA(4), 2, grid=GRID, refine=ParabolicRefinement()),
        RootMUSIC(ULA(4), 2),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
@pytest.mark.parametrize("repeated_eigenvalues", [False, True])
def test_gradients(estimator, repeated_eigenvalues):
    steering = ULA(4).steering(TRUTH[::2])
    covariance = simulate_covariance(steering, [2.0, 3.0], 30)
    if repeated_eigenvalues:
        covariance = model_covariance(steering, [2.0, 3.0])
    assert torch.autograd.gradcheck(
        lambda matrix: estimator(matrix).angles,
        covariance.requires_grad_(),
        atol=1e-4,
        fast_mode=True,
    )


@pytest.mark.parametrize("forward_backward", [False, True])
def test_smoothing_averages_the_subarrays(forward_backward):
    snapshots = torch.randn(2, 7, 5, dtype=torch.complex128)
    parts = [snapshots[:, first : first + 4] for first in range(4)]
    parts += [part.flip(1).conj() for part in parts if forward_backward]
    smoothed = SpatialSmoothing(4, forward_backward=forward_backward)(sample_covariance(snapshots))
    assert_close(smoothed, sample_covariance(torch.cat(parts, dim=-1)))


def test_smoothing_separates_coherent_sources():
    covariance = model_covariance(STEERING, 1.0, correlation=torch.ones(3, 3))
    assert (RootMUSIC(ARRAY, 3)(covariance).angles - TRUTH).abs().max() > 0.05
    smoothed = torch.nn.Sequential(SpatialSmoothing(9), RootMUSIC(ULA(9), 3))
    assert_close(smoothed(covariance).angles, TRUTH)


def test_smoothing_refuses_wrong_shapes():
    with pytest.raises(ValueError, match="sample_covariance"):
        SpatialSmoothing(4)(torch.ones(6, 50))
    with pytest.raises(ValueError, match="must not exceed"):
        SpatialSmoothing(7)(torch.eye(6))
    with pytest.raises(ValueError, match="at least 2"):
        SpatialSmoothing(1)
