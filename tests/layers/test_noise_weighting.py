"""A full noise covariance: its shapes, its errors, and its accuracy against the bound."""

import pytest
import torch
from scenes import assert_angles
from torch.testing import assert_close

import gcb_torch as gt
from gcb_torch.evaluation import assess, cramer_rao_bound, standard_errors
from gcb_torch.simulation import model_covariance

ARRAY, ANGLES, POWERS = gt.ULA(8), [-20.0, 35.0], [10.0, 1.0]


def field(angles, power, array=ARRAY):
    """The sensors' own noise, and that of uncorrelated waves with this total power."""
    return model_covariance(array.steering(angles), power / angles.shape[-1])


def spread(first, last, count=31):
    return torch.linspace(first, last, count, dtype=torch.float64)


def signal(array=ARRAY):
    return model_covariance(array.steering(ANGLES), POWERS, noise_power=0.0)


def likeliest(array=ARRAY, **options):
    return gt.GCB(array, 2, refine=gt.LikelihoodRefinement(), **options)


NOISES = {
    "sector": field(spread(-10, 20), 10.0),
    "diffuse": field(spread(0, 358, 180), 3.0),
    "interferer": field(spread(5, 5, 1), 1e4),
}


def sampled(covariance, trials, length=200):
    white = torch.randn(trials, len(covariance), length, dtype=covariance.dtype)
    return gt.sample_covariance(torch.linalg.cholesky(covariance) @ white).cfloat()


@pytest.mark.parametrize("name", NOISES)
def test_the_true_covariance_gives_the_bound_the_count_and_the_error_bars(name):
    noise = NOISES[name]
    weighting = gt.NoiseWeighting.known(noise).requires_grad_(False)
    covariance = sampled(signal() + noise, 600)
    estimate = likeliest(weighting=weighting)(covariance)
    errors = estimate.angles - torch.tensor(ANGLES)
    bound = cramer_rao_bound(ARRAY, ANGLES, POWERS, 200, noise_covariance=noise)
    assert (errors.square().mean(0).sqrt() / bound).max() < 1.1
    assert (
        gt.count_sources(covariance, ARRAY, 200, weighting=weighting).eq(2).double().mean() > 0.97
    )

    found = standard_errors(covariance, ARRAY, estimate.angles, 200, noise_covariance=1e-9 * noise)
    assert_close(found.mean(0), bound.float(), rtol=0.03, atol=0)
    bars = assess(covariance, ARRAY, estimate, 200, weighting=weighting).errors
    assert 0.92 < (errors.abs() < 2 * bars).double().mean() < 0.995


def test_the_bound_is_that_of_the_gaussian_likelihood():
    noise = NOISES["sector"]

    def model(values):
        steering = ARRAY.steering(values[:1])
        return torch.view_as_real(values[1] * steering @ steering.mH + values[2] * noise)

    truth = torch.tensor([25.0, 2.0, 1.0]).double()
    slopes = torch.autograd.functional.jacobian(model, truth).movedim(-1, 0).contiguous()
    slopes = torch.view_as_complex(model(truth)).inverse() @ torch.view_as_complex(slopes)
    information = 100 * torch.einsum("imn,jnm->ij", slopes, slopes).real
    bound = cramer_rao_bound(ARRAY, [25.0], 2.0, 100, noise_covariance=noise)
    assert_close(bound[0], information.inverse()[0, 0].sqrt())


@pytest.mark.parametrize("name", NOISES)
def test_beamformer_weights_are_those_of_the_true_covariance(name):
    covariance, steering = signal() + NOISES[name], ARRAY.steering(ANGLES)
    weighting = gt.NoiseWeighting.known(NOISES[name])
    estimate = likeliest(weighting=weighting)(covariance)
    best = covariance.inverse() @ steering
    best = best / (steering.mH @ best).diagonal()
    assert_close(gt.beamformer_weights(estimate, ARRAY, weighting=weighting), best)


def test_beamformer_weights_follow_known_gains():
    gains = torch.polar(torch.ones(8), 6 * torch.rand(8)).cdouble()
    steering, weighting = gains[:, None] * ARRAY.steering(ANGLES), gt.DiagonalWeighting.known(gains)
    estimate = likeliest(weighting=weighting)(model_covariance(steering, 1e4))
    weights = gt.beamformer_weights(estimate, ARRAY, weighting=weighting)
    assert_close(weights.mH @ steering, torch.eye(2).cdouble(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", NOISES)
def test_powers_keep_their_meaning(name):
    noise = NOISES[name]
    weighting = gt.NoiseWeighting.known(7 * noise)
    estimate = likeliest(weighting=weighting)(signal() + noise)
    assert_angles(estimate, ANGLES, 1e-5)
    assert_close(estimate.powers, torch.tensor(POWERS).double())
    assert_close(estimate.noise_power, 8 / noise.inverse().trace().real)
    assert_close(weighting.covariance, noise / noise[0, 0])


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_each_item_has_its_own_noise_in_any_chunks(backend):
    centres = torch.tensor([[-50.0, 0, 10], [60, -40, 5]]).double()
    noise = field(centres.unsqueeze(-1) + spread(-5, 5), 100.0)
    estimator = likeliest(weighting=gt.NoiseWeighting.known(noise), backend=backend)
    with gt.device_limits(memory=200_000):
        assert_angles(estimator(signal() + noise), ANGLES, 1e-4)
    along_a_row = likeliest(weighting=gt.NoiseWeighting.known(noise[0]), backend=backend)
    assert_angles(along_a_row((signal() + noise[0]).expand(4, 3, 8, 8)), ANGLES, 1e-4)
    with pytest.raises(ValueError, match=r"\(2, 3, 8, 8\) does not broadcast"):
        estimator(signal() + noise[0])


def test_the_last_axis_of_a_wideband_noise_is_the_bins():
    array = gt.SensorArray(ARRAY.positions, torch.tensor([1.0, 1.2, 1.5]))
    each_bin = field(spread(-10, 20), 100.0, array)
    each_item = field(torch.tensor([[0.0], [10], [60]]).double(), 100.0).unsqueeze(1)
    for noise in (each_bin, each_item, each_bin + each_item, each_bin[0]):
        covariance = (signal(array) + noise).expand(3, 3, 8, 8)
        estimate = likeliest(array, weighting=gt.NoiseWeighting.known(noise))(covariance)
        assert_angles(estimate, ANGLES, 1e-4)
        assert_close(estimate.powers[1], 3 * torch.tensor(POWERS).double())


def test_root_music_takes_no_null_of_the_whitening_for_a_source():
    array, noise = gt.ULA(20), field(spread(20, 50), 10.0, gt.ULA(20))
    sources = model_covariance(array.steering(ANGLES), 2.0, noise_power=0.0)
    estimator = gt.RootMUSIC(array, 2, weighting=gt.NoiseWeighting.known(noise))
    assert_angles(estimator(sampled(sources + noise, 50)), ANGLES, 2)


def test_it_follows_any_response():
    coupling = torch.eye(8) + 0.2j * torch.ones(7).diag(1)
    array, noise = gt.CoupledArray(ARRAY, coupling), NOISES["sector"]
    estimate = likeliest(array, weighting=gt.NoiseWeighting.known(noise))(signal(array) + noise)
    assert_angles(estimate, ANGLES, 1e-4)
    assert_close(estimate.powers, torch.tensor(POWERS).double(), rtol=1e-5, atol=0)


def test_any_parameters_give_a_covariance_and_the_right_gradient():
    weighting = gt.NoiseWeighting(8).double()
    with torch.no_grad():
        for parameter in weighting.parameters():
            parameter.normal_(std=0.1)
    assert torch.linalg.eigvalsh(weighting.covariance).min() > 0
    estimator, covariance = likeliest(weighting=weighting), signal() + torch.eye(8)

    def outcome(mixing):
        estimate = torch.func.functional_call(estimator, {"weighting.mixing": mixing}, covariance)
        return torch.cat([estimate.angles, estimate.powers])

    start = weighting.mixing.detach().requires_grad_()
    assert torch.autograd.gradcheck(outcome, start, eps=1e-4, atol=1e-3, fast_mode=True)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (signal(), "singular"),
        (torch.diag(torch.tensor([3.0, -1])), "not positive definite"),
        (torch.stack([torch.eye(8), torch.zeros(8, 8)]), r"\[1\].*no power"),
        (torch.ones(8, 8).triu(), "not Hermitian"),
        (torch.eye(8) * torch.nan, "not finite"),
        (torch.ones(8, 50), "sample_covariance"),
        (torch.ones(8), r"\(\.\.\., N, N\)"),
        (torch.eye(7), "for 7 sensors"),
        (torch.eye(8).expand(5, 8, 8), "does not broadcast"),
    ],
)
def test_a_bad_noise_covariance_is_named(noise, message):
    with pytest.raises(ValueError, match=message):
        gt.GCB(ARRAY, 2, weighting=gt.NoiseWeighting.known(noise))(signal())
