"""Self-calibration finds the faults that were simulated, and says when it cannot."""

import json
import math

import numpy as np
import pytest
import scipy.io.wavfile
import torch
from torch.testing import assert_close

import gcb_torch as gt
from gcb_torch import calibrate
from gcb_torch.cli import main
from gcb_torch.simulation import ArrayFaults, simulate_covariance, simulate_snapshots

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CIRCLE, LINE = gt.UCA(5, 0.42), gt.ULA(5)
ROUND, FRONT = torch.linspace(-177, 177, 60).double(), torch.linspace(-55, 55, 30).double()


def faulty(array, **sizes):
    return ArrayFaults(**{"gain_db": 1, "phase_deg": 20, "noise_db": 1} | sizes).draw(array)


def blocks(true, angles, powers=100.0):
    steering = true.steering(angles.reshape(len(angles), -1))
    return simulate_covariance(steering, powers, 200, noise_power=true.noise_power)


def test_any_phases_and_a_noisy_sensor_among_idle_broken_and_foreign_blocks():
    true = faulty(CIRCLE, phase_deg=500, noisy_sensors=1)
    powers = torch.tensor([[300.0, 0], [300, 100], [0, 0]]).repeat(20, 1)
    covariance = blocks(true, torch.stack([ROUND, ROUND + 100], dim=1), powers)
    foreign = torch.randn(4, 5, 1, dtype=torch.complex128)
    covariance[[0, 15, 30, 45]] += 1e4 * foreign @ foreign.mH
    covariance[3], covariance[4] = 0, math.nan
    result = calibrate(1e-20 * covariance.cfloat(), CIRCLE, 2, num_snapshots=200)

    ours, theirs = result.model.weighting, gt.DiagonalWeighting.known(true.gains, true.noise_power)
    for name, within in (("gain_db", 0.1), ("phase_deg", 1.0), ("noise_db", 0.5)):
        assert_close(getattr(ours, name), getattr(theirs, name), atol=within, rtol=0)
    assert result.outliers[[0, 15, 30, 45]].all()
    assert not result.used[[3, 4, *range(2, 60, 3)]].any()
    assert result.misfit_after < 0.05 < 0.3 < result.misfit_before
    assert result.angle_error < 0.1


def test_a_line_has_an_open_phase_ramp():
    true = faulty(LINE)
    covariance = blocks(true, FRONT)
    with pytest.warns(UserWarning, match="phase ramp along a line"):
        result = calibrate(covariance, LINE, 1)
    assert result.angle_error == math.inf
    shifts = result.model(covariance).angles[:, 0].deg2rad().sin() - FRONT.deg2rad().sin()
    assert shifts.std() < 0.002


def test_a_source_that_never_moves_settles_nothing_however_its_estimates_scatter():
    with pytest.warns(UserWarning, match="only 1 distinct direction"):
        result = calibrate(blocks(faulty(CIRCLE), torch.full((100,), 30.0), 1.0), CIRCLE, 1)
    assert result.angle_error == math.inf


def test_a_wrong_known_direction_and_a_wrong_array_are_told():
    covariance, known = blocks(faulty(CIRCLE), ROUND[::2]), torch.full((30,), math.nan)
    known[10] = ROUND[20] + 15
    with pytest.warns(UserWarning, match="from where they were said to be"):
        calibrate(covariance, CIRCLE, 1, known=known)
    with pytest.warns(UserWarning) as caught:
        calibrate(covariance, gt.UCA(5, 0.25), 1, num_snapshots=200)
    assert any("still misfits" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("sizes", "option"), [({"coupling": 0.15}, "coupling"), ({"position": 0.04}, "positions")]
)
def test_coupling_and_positions(sizes, option, tmp_path):
    true, known = faulty(CIRCLE, **sizes), ROUND.where(torch.arange(60) % 6 == 0, math.nan)
    result = calibrate(blocks(true, ROUND), CIRCLE, 1, known=known, **{option: True})
    gt.save(result.model, tmp_path / "model.pt")
    assert result.misfit_after < 0.015
    fresh = ROUND[::4] + 3
    found = gt.load(tmp_path / "model.pt")(blocks(true, fresh, 1e4)).angles[:, 0]
    assert_close(found, fresh, atol=0.3, rtol=0)


def test_the_model_of_a_trained_array_can_be_loaded(tmp_path):
    trained = gt.CoupledArray(CIRCLE, torch.eye(5) + 0.1, learnable=True)
    covariance = blocks(faulty(trained), ROUND[::4])
    gt.save(calibrate(covariance, trained, 1).model, tmp_path / "model.pt")
    assert_close(
        gt.load(tmp_path / "model.pt")(covariance).angles[:, 0], ROUND[::4], atol=0.5, rtol=0
    )
    assert all(each.requires_grad for each in trained.parameters())


def test_free_positions_leave_a_rotation_open():
    with pytest.warns(UserWarning, match="common rotation"):
        calibrate(blocks(faulty(CIRCLE), ROUND[::2]), CIRCLE, 1, positions=True)


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        (lambda data: data[:3], {}, "at least 5 blocks"),
        (lambda data: 0 * data + torch.eye(5), {}, "blocks with a source"),
        (lambda data: data * torch.arange(5) * torch.arange(5)[:, None], {}, r"\[0\] .* dead"),
        (lambda data: data.triu(), {}, "Hermitian"),
        (lambda data: data, {"known": [10.0]}, r"shape \(30,\)"),
        (lambda data: data, {"known": FRONT + 90}, "among the directions"),
    ],
)
def test_wrong_calls_say_why(edit, options, message):
    with pytest.raises(ValueError, match=message):
        calibrate(edit(blocks(faulty(LINE), FRONT)), LINE, **options)


def test_one_known_direction_gives_the_command_a_model_of_a_line(tmp_path, capsys):
    true, data, model = faulty(LINE), str(tmp_path / "data.npy"), str(tmp_path / "model.pt")
    samples = simulate_snapshots(true.steering(FRONT[:, None]), 100.0, 100)
    np.save(data, torch.cat(list(samples), dim=-1).numpy())
    flags = [data, "--array", "ula:5", "--block", "100", "--json"]
    assert main(["calibrate", *flags, "--sources", "2", "--known", "0:-55", "--output", model]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["blocks"], summary["unsettled"]) == (30, [])
    gains = [sensor["gain_db"] for sensor in summary["sensors"]]
    assert gains == pytest.approx(gt.DiagonalWeighting.known(true.gains).gain_db.tolist(), abs=0.05)
    for choice in (["--sources", "1"], ["--count", "greedy"]):
        assert main(["estimate", *flags, "--model", model, *choice]) == 0
        lines = map(json.loads, capsys.readouterr().out.splitlines())
        found = [source["azimuth_deg"] for line in lines for source in line["sources"]]
        assert found == pytest.approx(FRONT.tolist(), abs=0.4)


def test_the_command_refuses_wideband_sound(tmp_path, capsys):
    sound, model = tmp_path / "talk.wav", tmp_path / "model.pt"
    scipy.io.wavfile.write(sound, 16000, 0.1 * torch.randn(8000, 4).numpy())
    assert main(["calibrate", str(sound), "--array", "uca:4:32mm", "--output", str(model)]) == 1
    assert "choose one tone with --frequency" in capsys.readouterr().err
    assert not model.exists()
