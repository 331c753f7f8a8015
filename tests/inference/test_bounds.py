import math

import error_bars
import pytest
import torch

from gcb_torch import UCA, ULA, URA, SensorArray
from gcb_torch.evaluation import cramer_rao_bound, standard_errors
from gcb_torch.simulation import model_covariance


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def slepian_bangs(array, angles, signal, length, noise, mixing):
    """The bound from its definition, with every nuisance parameter written out."""
    count, bins = len(signal), array.num_bins or 1

    def model(parameters):
        directions = parameters[: angles.numel()].reshape(count, -1)
        steering = mixing @ array.steering(*directions.T)
        rest = parameters[angles.numel() :].reshape(bins, -1)
        square = rest[:, 1:].reshape(bins, count, count)
        sources = signal + torch.complex(square + square.mT, square - square.mT)
        whole = steering @ sources @ steering.mH + torch.diag_embed(noise * (1 + rest[:, :1]))
        return torch.view_as_real(whole)

    point = torch.cat([angles.flatten(), torch.zeros(bins * (1 + count**2))])
    slopes = torch.autograd.functional.jacobian(model, point, vectorize=True).movedim(-1, 0)
    terms = torch.view_as_complex(model(point)).inverse() @ torch.view_as_complex(
        slopes.contiguous()
    )
    information = length * torch.einsum("afij,bfji->ab", terms, terms).real
    return information.inverse().diagonal()[: angles.numel()].sqrt().reshape(angles.shape)


@pytest.mark.parametrize("coherence", [0, 0.6 + 0.3j, 1j])
@pytest.mark.parametrize(
    ("array", "angles"),
    [
        (ULA(6), [-20, 11]),
        (UCA(6, 0.6), [170, -150]),
        (URA(2, 3), [[30, 20], [-100, 55]]),
        (SensorArray(UCA(6, 0.6).positions, [0.8, 1.0, 1.7]), [[30, 20], [-100, 55]]),
    ],
)
def test_bound_equals_its_definition(array, angles, coherence):
    angles, powers = double(angles), double([2.0, 0.5])
    correlation = torch.tensor([[1, coherence], [coherence.conjugate(), 1]], dtype=torch.complex128)
    gains = 1 + 0.3 * torch.randn(6, dtype=torch.complex128)
    coupling = torch.eye(6) + 0.1 * torch.randn(6, 6, dtype=torch.complex128)
    noise = 0.5 + torch.rand(6, dtype=torch.float64)
    signal = correlation * torch.outer(powers, powers).sqrt()
    bound = cramer_rao_bound(
        *(array, angles, powers, 40),
        elevation=angles.ndim == 2,
        noise_power=noise,
        correlation=correlation,
        gains=gains,
        coupling=coupling,
    )
    expected = slepian_bangs(array, angles, signal, 40, noise, coupling * gains)
    torch.testing.assert_close(bound, expected)


def test_one_source_has_the_textbook_bound():
    sensors, snr, length, angle = 12, 0.7, 30, 25.0
    phase = 6 / (length * sensors * (sensors**2 - 1) * snr) * (1 + 1 / (sensors * snr))
    expected = math.degrees(math.sqrt(phase) / (math.pi * math.cos(math.radians(angle))))
    assert cramer_rao_bound(ULA(sensors), angle, snr, length).item() == pytest.approx(expected)


def test_a_batch_equals_a_loop_and_padding_changes_nothing():
    angles = double([[-20, 5, 40], [-20, math.nan, 40], [-20, 5, 40]])
    powers = double([[1, 2, 3], [1, 2, 3], [1, 0, 3]])
    bound = cramer_rao_bound(ULA(8), angles, powers, [10, 20, 20])
    torch.testing.assert_close(bound[0], cramer_rao_bound(ULA(8), angles[0], powers[0], 10))
    two = cramer_rao_bound(ULA(8), [-20, 40], [1, 3], 20)
    torch.testing.assert_close(bound[1:, ::2], two.expand(2, 2))
    assert bound[1:, 1].isnan().all()
    assert cramer_rao_bound(ULA(8), angles[:0], powers[:0], 10).shape == (0, 3)


def test_what_cannot_be_identified_is_infinite():
    assert cramer_rao_bound(ULA(8), [90, 10], 1, 10).isinf().tolist() == [True, False]
    assert cramer_rao_bound(ULA(8), [10, 10], 1, 10).isinf().all()
    assert cramer_rao_bound(ULA(8), [[20, 30]], 1, 10, elevation=True).isinf().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"powers": [-3, 1]}, "linear"),
        ({"num_snapshots": 0}, "num_snapshots"),
        ({"noise_power": 0}, "noise_power"),
        ({"gains": [1, 1]}, "gains"),
        ({"elevation": True}, r"\(\.\.\., K, 2\)"),
        ({"angles": [0, 10, 20, 30], "powers": 1}, "fewer sources"),
    ],
)
def test_wrong_calls_name_the_argument(change, message):
    with pytest.raises(ValueError, match=message):
        cramer_rao_bound(ULA(4), **{"angles": [0, 20], "powers": 1, "num_snapshots": 9, **change})


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
@pytest.mark.parametrize("wavelength", [1.0, [0.9, 1.4]])
def test_standard_errors_of_the_exact_covariance_are_the_bound(wavelength, scale):
    array, angles = SensorArray(URA(3, 3).positions, wavelength), double([[30, 20], [-100, 55]])
    scene = {"correlation": [[1, 0.8j], [-0.8j, 1]], "noise_power": 0.3}
    covariance = scale * model_covariance(array.steering(*angles.T), [2, 1], **scene)
    errors = standard_errors(covariance.to(torch.complex64), array, angles, 50)
    bound = cramer_rao_bound(array, angles, [2, 1], 50, elevation=True, **scene)
    torch.testing.assert_close(errors, bound.float(), rtol=1e-4, atol=0)


def test_standard_errors_of_bad_items_spoil_no_other():
    array = ULA(6)
    covariance = model_covariance(array.steering([-20, 30]), 1).repeat(6, 1, 1)
    angles = double([-20, 30]).repeat(6, 1)
    covariance[1], covariance[2], angles[3, 1], angles[4, 1] = math.nan, 0, math.nan, -20
    covariance[5] -= torch.eye(6)
    errors = standard_errors(covariance, array, angles, 50)
    torch.testing.assert_close(errors[0], cramer_rao_bound(array, [-20, 30], 1, 50))
    assert errors[1:3].isnan().all()
    assert errors[3].isfinite().tolist() == [True, False]
    assert errors[4].isinf().all()
    assert (errors[5] < 1e-4).all()
    assert standard_errors(covariance, array, angles[:, :0], 50).shape == (6, 0)
    with pytest.raises(ValueError, match="batch shape"):
        standard_errors(covariance, array, angles[0], 50)


@pytest.mark.parametrize("name", error_bars.SCENES)
def test_95_percent_intervals_cover_the_truth(name):
    assert 92 <= error_bars.coverage(*error_bars.SCENES[name], 500).mean() <= 98
