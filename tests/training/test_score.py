"""The learned score: its lattice, its loss, a network in its place, and the pretrained one."""

import copy
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from contract import test_bad_input, test_extension, test_sensor_masks, test_tensors
from scenes import assert_angles, drawn, exact
from torch import nn
from torch.testing import assert_close

import gcb_torch as gt
from gcb_torch._utils.configs import read_config, shipped_configs
from gcb_torch.cli import main
from gcb_torch.estimators.cyclic import learned_scan
from gcb_torch.evaluation import angle_errors
from gcb_torch.evaluation.sweeps.methods import build_method
from gcb_torch.search.features import LATTICE_STEP
from gcb_torch.simulation import ArrayFaults, RandomScenes, simulate_snapshots
from gcb_torch.training import EstimatorModule, LossWeights, lines, pick_loss

ARRAY, GRID = gt.ULA(8), gt.AzimuthGrid(-60, 60, 0.5)
ORDINARY = ArrayFaults(gain_db=0.5, phase_deg=5, seed=None)


def pretrained(array, count, **options):
    options = {"refine": gt.ParabolicRefinement()} | options
    return gt.CyclicGCB(array, count, score=gt.LearnedScore.pretrained(), **options)


@torch.no_grad()
def error(estimator, trials):
    angles = estimator(trials.covariance, trials.num_sources).angles
    errors = angle_errors(angles, trials.angles, elevation=trials.angles.ndim == 3)
    return errors.square().nanmean(-1).sqrt().mean()


def train(estimator, scenes, steps):
    optimizer = torch.optim.Adam(estimator.parameters(), 0.02)
    trials = scenes.draw(estimator.array, 32 * steps)
    for batch in zip(trials.covariance.split(32), trials.angles.split(32), strict=True):
        optimizer.zero_grad()
        pick_loss(estimator, *batch).backward()
        optimizer.step()


@pytest.mark.parametrize("array", [gt.ULA(6), gt.ULA(20, 0.4), gt.UCA(9, 0.8)])
def test_the_lattice_is_even_in_beamwidths_and_leads_back_to_the_grid(array):
    estimator = gt.CyclicGCB(array, 1, score=gt.LearnedScore())
    lattice = learned_scan(estimator).lattice
    points = lattice.space.grid.angles
    steering = array.steering(points) / array.num_sensors**0.5
    steps = torch.linalg.vecdot(steering[:, 1:], steering[:, :-1], dim=0).abs().acos()
    assert_close(steps, torch.full_like(steps, LATTICE_STEP), rtol=0.02, atol=0)

    def beam(angles):
        return (array.steering([20.0]).mH @ array.steering(angles)).abs().square()

    assert_close(lattice.on_grid(beam(points)), beam(estimator.grid.angles), rtol=0, atol=0.05)


def test_a_network_of_ones_own_learns_to_pick_and_to_stop(tmp_path):
    def network():
        first = nn.Conv1d(gt.LearnedScore.num_features, 12, 5, padding=2)
        return nn.Sequential(first, nn.ReLU(), nn.Conv1d(12, 1, 5, padding=2))

    scenes = RandomScenes(num_sources=(0, 2), min_separation=15, snr_db=(0, 10), num_snapshots=50)
    model, trials = gt.CyclicGCB(ARRAY, 3, score=network(), grid=GRID), scenes.draw(ARRAY, 60)
    some = trials.map(lambda each: each[trials.num_sources > 0])
    assert error(model, some) > 10
    train(model, scenes, 100)
    assert error(model, some) < 1
    model.stop = True
    gt.save(model, tmp_path / "model.pt")
    estimate = gt.load(tmp_path / "model.pt", modules={"score": network()})(trials.covariance)
    assert estimate.check().found.sum(-1).eq(trials.num_sources).float().mean() > 0.9


@pytest.mark.slow
def test_a_score_learns_two_angles():
    scenes = RandomScenes(
        num_sources=2, azimuth=(-180, 180), elevation=(20, 70), min_separation=60, snr_db=5
    )
    array, refine = gt.URA(3, 3), gt.ParabolicRefinement()
    model = gt.CyclicGCB(
        array, 2, score=gt.LearnedScore(4, 1), grid=gt.SphereGrid(4), refine=refine
    )
    trials = scenes.draw(array, 40)
    # An untrained score already follows the classical spectra here, so only its loss can fall.
    before = pick_loss(model, trials.covariance, trials.angles)
    train(model, scenes, 50)
    assert pick_loss(model, trials.covariance, trials.angles) < 0.8 * before
    assert error(model, trials) < 2


def test_the_loss_of_a_flat_score_is_the_log_of_its_choices():
    flat = nn.Conv1d(gt.LearnedScore.num_features, 1, 1)
    nn.init.zeros_(flat.weight), nn.init.zeros_(flat.bias)
    model = gt.CyclicGCB(ARRAY, 2, score=flat)
    points = learned_scan(model).lattice.space.grid.size
    noise, nothing = drawn(ARRAY, [0.0], -200.0, 20, (4,)), torch.full((4, 2), torch.nan)
    assert pick_loss(model, noise, nothing).item() == pytest.approx(np.log(points + 1))
    noise[:2] = torch.nan
    loss = pick_loss(model, noise, nothing)
    assert loss.item() == pytest.approx(np.log(points + 1) / 2)
    assert torch.autograd.grad(loss, flat.weight)[0].isfinite().all()


def test_the_module_gives_the_loss_each_sources_distance():
    array = gt.NearFieldArray(gt.ULA(6).positions, distances=(2, 20))
    grid = gt.DistanceGrid(gt.AzimuthGrid(-40, 40, 2), 2, 20, 8)
    model = gt.CyclicGCB(array, 1, score=gt.LearnedScore(4, 1), grid=grid)
    trials = RandomScenes(num_sources=1, azimuth=(-30, 30), distance=(3, 9)).draw(array, 4)
    module = EstimatorModule(model, LossWeights(pick=1))
    module.log_dict = lambda *_, **__: None
    with torch.random.fork_rng():
        loss = module._loss(trials, "train")
    truth = torch.stack([trials.angles, 1 / trials.extra], -1)
    assert_close(loss, pick_loss(model, trials.covariance, truth))


def test_wrong_scores_and_labels_are_named():
    covariance = exact(ARRAY, [10.0], 10.0)
    with pytest.raises(ValueError, match="pad its convolutions"):
        gt.CyclicGCB(ARRAY, 1, score=nn.Conv1d(gt.LearnedScore.num_features, 1, 3))(covariance)
    with pytest.raises(TypeError, match="LearnedScore"):
        pick_loss(gt.CyclicGCB(ARRAY, 1), covariance, [10.0])
    with pytest.raises(ValueError, match=r"\(3, K\)"):
        pick_loss(pretrained(ARRAY, 1), covariance.expand(3, 8, 8), [10.0])
    broken = pretrained(ARRAY, 1)
    broken.score.last.bias.fill_(torch.nan)
    assert broken(covariance).status == gt.Status.TOO_FEW_PEAKS


def test_a_part_of_the_longest_line_is_the_scene_on_a_shorter_one(monkeypatch):
    given = []
    monkeypatch.setattr(lines, "pick_loss", lambda *arguments: given.append(arguments))
    model = gt.CyclicGCB(gt.ULA(12), 2, score=gt.LearnedScore(line_sizes=(6, 12)))
    trials = RandomScenes(num_sources=2).draw(model.array, 8)
    trials = trials._replace(covariance=exact(model.array, trials.angles, 0.0))
    for _ in range(4):
        lines.AnyLineLoss()(model, trials)
    assert len({estimator.array.n for estimator, *_ in given}) > 1
    for estimator, covariance, angles in given:
        assert_close(covariance, exact(estimator.array, angles, 0.0), atol=1e-3, rtol=0)
        assert angles.abs().max() <= estimator.grid.stop


def test_the_pretrained_score_is_the_shipped_configs_and_draws_no_random_numbers():
    config = read_config(shipped_configs("train")["score_any_line"])
    wanted, state = (
        config["model"]["estimator"]["init_args"]["score"]["init_args"],
        torch.get_rng_state(),
    )
    score = gt.LearnedScore.pretrained()
    assert torch.equal(state, torch.get_rng_state())
    assert json.dumps({key: getattr(score, key) for key in wanted}) == json.dumps(wanted)
    assert not any(each.requires_grad for each in score.parameters())
    assert all(each.requires_grad for each in gt.LearnedScore.pretrained(True).parameters())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sensors", "keys", "most"),
    [
        (8, {"num_sources": 3, "snr_db": -7}, 0.8),
        (12, {"num_sources": 2, "noise_field_db": (0, 10), "noise_width": 40}, 0.35),
        (16, {"num_sources": 2, "snr_db": 20, "power_spread_db": 20}, 1.1),
    ],
    ids=["threshold", "clutter", "unequal"],
)
def test_the_pretrained_score_beside_the_likelihood(sensors, keys, most):
    usual = {"min_separation": 4, "power_spread_db": 3, "num_snapshots": 40}
    array, options = gt.ULA(sensors), {"grid": GRID, "refine": gt.LikelihoodRefinement(0.1)}
    trials = RandomScenes(**usual | keys).draw(array, 150, faults=ORDINARY)
    models = (
        pretrained(array, keys["num_sources"], **options),
        gt.GCB(array, keys["num_sources"], **options),
    )
    assert error(models[0], trials) < most * error(models[1], trials)


def test_an_unsure_score_leaves_the_pick_to_the_likelihood():
    score = gt.LearnedScore(4, 1, min_confidence=0.2)
    nn.init.zeros_(score.last.weight), nn.init.constant_(score.last.bias, -20)
    model, covariance = gt.CyclicGCB(ARRAY, 2, score=score), exact(ARRAY, [-24.0, 31.0], 5.0)
    assert_angles(model(covariance), [-24, 31], 0.1)
    score.min_confidence = 0
    assert not (model(covariance).angles - torch.tensor([-24, 31])).abs().lt(1).all()


def test_a_cliff_in_the_score_makes_no_peak_between_the_lattices_points():
    class Cliff(nn.Module):
        def forward(self, features):
            odds = torch.full_like(features[:, 0], -6)
            odds[:, 10], odds[:, 30] = 0, -200
            return odds

    model = gt.CyclicGCB(ARRAY, 1, score=Cliff())
    highest = learned_scan(model).lattice.space.grid.angles[10]
    assert_angles(model(exact(ARRAY, [0.0], 0.0)), highest, 0.1)


def test_the_pretrained_stop_counts_and_the_refinement_adds_no_source():
    scenes = RandomScenes(num_sources=(0, 3), min_separation=10, snr_db=(0, 30), num_snapshots=50)
    trials = scenes.draw(gt.ULA(10), 60, faults=ORDINARY)
    model = pretrained(gt.ULA(10), 4, stop=True, grid=GRID, refine=gt.LikelihoodRefinement(0.1))
    counts = model(trials.covariance).check().found.sum(-1)
    assert counts.eq(trials.num_sources).float().mean() > 0.9
    assert model(trials.covariance[:9], 1).found.sum(-1).max() == 1


def test_another_kind_of_array_gets_a_warning_also_from_a_file(tmp_path):
    sparse = gt.SensorArray([[0, -0.5 * place] for place in (0, 1, 2, 3, 7, 11)])
    for array in (gt.ULA(5), gt.ULA(21), gt.UCA(8, 0.6), sparse):
        with pytest.warns(UserWarning, match="uniform lines of 6 to 20"):
            model = pretrained(array, 2)
    gt.save(model, tmp_path / "model.pt")
    with pytest.warns(UserWarning, match="uniform lines of 6 to 20"):
        gt.load(tmp_path / "model.pt")
    with warnings.catch_warnings(action="error"):
        pretrained(gt.ULA(6, 0.4), 2)
        gt.CyclicGCB(sparse, 2, score=gt.LearnedScore.pretrained(trainable=True))


def test_the_command_and_a_sweep_take_the_pretrained_score(tmp_path, capsys):
    snapshots = simulate_snapshots(ARRAY.steering([-20.0, 15.0]), 10.0, 200)
    np.save(data := tmp_path / "snapshots.npy", snapshots)
    gt.save(pretrained(ARRAY, 2, refine=gt.LikelihoodRefinement()), file := tmp_path / "model.pt")
    assert main(["estimate", str(data), "--model", str(file), "--json"]) == 0
    found = [each["azimuth_deg"] for each in json.loads(capsys.readouterr().out)["sources"]]
    assert found == pytest.approx([-20, 15], abs=0.2)
    score = {"class_path": "gcb_torch.LearnedScore.pretrained"}
    entry = {"class_path": "CyclicGCB", "init_args": {"score": score}}
    method = build_method("mine", entry, {"array": ARRAY, "num_sources": 2}, Path())
    assert method.estimator.score.line_sizes == (6, 20)
    assert_angles(method.estimator(gt.sample_covariance(snapshots)), [-20, 15], 0.5)


def test_copies_and_masks_keep_the_answer():
    model, covariance = pretrained(ARRAY, 2), drawn(ARRAY, [-24.0, 31.0], 10.0, 100)
    expected = model(covariance).angles
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_angles(other(covariance), expected, 0)
    mask = torch.tensor([1, 1, 0, 1, 1, 1, 0, 1]).bool()
    assert_angles(model(test_sensor_masks.spoiled(covariance, mask), sensors=mask), [-24, 31], 1)


def test_a_score_needs_no_wait_for_the_device():
    model = pretrained(ARRAY, 2, sweeps=0, stop=True, refine=gt.LikelihoodRefinement())
    estimate = model(torch.empty(5, 8, 8, dtype=torch.complex64, device="meta"))
    assert estimate.angles.is_meta and estimate.angles.shape == (5, 2)


@pytest.mark.slow
@pytest.mark.parametrize("refine", [gt.ParabolicRefinement, gt.LikelihoodRefinement])
def test_a_score_keeps_the_contract(refine):
    """All but the clauses that ask for a classical method's exact answer."""

    def make(array, count, **options):
        return pretrained(array, count, refine=refine(), **options)

    for clause in (
        test_bad_input.test_bad_items_spoil_only_themselves,
        test_bad_input.test_awkward_items_have_finite_results_and_gradients,
        test_bad_input.test_scale_changes_the_powers_alone,
        test_bad_input.test_white_noise_has_no_direction,
        test_tensors.test_a_batch_equals_a_loop,
    ):
        clause(make, torch.complex64)
    test_bad_input.test_bad_items_leave_the_others_gradients_untouched(make)
    test_tensors.test_an_empty_batch(make)
    test_tensors.test_counts_may_differ_within_a_batch(make)
    test_extension.test_a_weighting_undoes_known_faults(make)
    test_extension.test_a_noise_weighting_hides_an_interferer(make, torch.complex64, False)
    test_sensor_masks.test_masked_rows_get_no_gradient_and_the_others_a_finite_one(make)
    test_sensor_masks.test_too_few_sensors_spoil_only_their_item(make)
