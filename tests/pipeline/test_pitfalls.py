"""Mistakes that would give a wrong direction in silence."""

import json
import logging

import numpy as np
import pytest
import torch

from gcb_torch import GCB, UCA, ULA, ParabolicRefinement, SensorArray
from gcb_torch.io import locate, measure_manifold, read_positions, track
from gcb_torch.pipeline.outputs import plots
from gcb_torch.simulation import simulate_snapshots

SNAPSHOTS = simulate_snapshots(ULA(8).steering([20.0]), 100.0, 50, noise_power=0.0)


@pytest.mark.parametrize("headings", ["x (yd),y (yd)", "x [furlong],y [furlong]", "r,theta"])
def test_positions_that_are_not_known_lengths_are_refused(tmp_path, headings):
    (tmp_path / "array.csv").write_text(f"{headings}\n1.5,0\n1.5,2\n1.5,4\n1.5,6\n")
    with pytest.raises(ValueError, match=r"in m"):
        read_positions(tmp_path / "array.csv")


def test_a_speed_beside_an_array_in_wavelengths_warns():
    with pytest.warns(UserWarning, match="`speed` is not used"):
        locate(SNAPSHOTS, "ula:8:0.0625", 1, frequency=2.4e9, speed="light")


@pytest.mark.parametrize(
    ("array", "options", "note"),
    [
        ("ula:8", {}, "3.5 wavelengths across"),
        ("ula:8", {}, "ordinary real array"),
        ("uca:8:0.6", {}, "at elevation 0"),
        ("ula:8", {"method": "music"}, "`refine='none'`"),
    ],
)
def test_assumptions_are_noted(caplog, array, options, note):
    with caplog.at_level(logging.INFO, "gcb_torch.io"):
        locate(SNAPSHOTS, array, 1, **options)
    assert note in caplog.text


def test_sound_outside_the_band_warns(recwarn):
    time = np.arange(8000) / 16000
    options = {"sample_rate": 16000, "speed": "sound"}
    locate(np.tile(np.sin(2 * np.pi * 1000 * time), (4, 1)), "ula:4:40mm", 1, **options)
    assert not [each for each in recwarn if "outside" in str(each.message)]
    with pytest.warns(UserWarning, match="outside the bins"):
        locate(np.tile(np.sin(2 * np.pi * 60 * time), (4, 1)), "ula:4:40mm", 1, **options)


def test_a_mast_gives_elevations():
    mast = SensorArray([[0, 0, 0.4 * height] for height in range(6)])
    snapshots = simulate_snapshots(mast.steering([70.0, 0.0], [-12.3, 35.4]), 1000.0, 50)
    found = locate(snapshots, mast, 2, elevation=True)
    assert sorted(found.elevation) == pytest.approx([-12.3, 35.4], abs=0.2)
    with pytest.raises(ValueError, match="add `elevation=True`"):
        locate(snapshots, mast, 2)


def test_options_in_python():
    found = locate(SNAPSHOTS, "ula:8", 1, refine=ParabolicRefinement())
    assert found.azimuth == pytest.approx([20], abs=0.01)
    for options in ({"sources": 1}, {"channels": "0-3"}, {"frequency": "2.4GHz"}):
        with pytest.raises(TypeError, match=next(iter(options))):
            locate(SNAPSHOTS, "ula:8", **options)


def test_a_count_is_chosen_by_its_name_in_any_case():
    noisy = simulate_snapshots(ULA(8).steering([20.0]), 10.0, 400)
    with pytest.raises(ValueError, match="needs as many snapshots"):
        locate(noisy[:, :4], "ula:8", count="MDL")
    with pytest.raises(ValueError, match="one of greedy, mdl, aic"):
        locate(noisy, "ula:8", count="bic")


def test_a_model_with_fitted_positions_is_for_arrays_near_them():
    moved = ULA(8).positions + 0.08 * torch.tensor([[1.0, 0], [-1, 0]]).repeat(4, 1)
    model = GCB(SensorArray(torch.nn.Parameter(moved)), 1)
    snapshots = simulate_snapshots(SensorArray(moved).steering([20.0]), 100.0, 50)
    assert locate(snapshots, "ula:8", model=model).azimuth == pytest.approx([20], abs=0.2)
    for other in ("uca:8:0.6", "ula:8:0.25"):
        with pytest.raises(ValueError, match="geometry"):
            locate(snapshots, other, model=model)


def sigmf(folder, *captures):
    SNAPSHOTS.T.repeat(len(captures), 1).numpy().astype("<c8").tofile(folder / "a.sigmf-data")
    metadata = {
        "global": {"core:datatype": "cf32_le", "core:version": "1.2.0", "core:num_channels": 8},
        "captures": [{"core:sample_start": 50 * n, **each} for n, each in enumerate(captures)],
        "annotations": [],
    }
    (path := folder / "a.sigmf-meta").write_text(json.dumps(metadata))
    return path


def test_one_wavelength_for_other_carriers_warns(tmp_path):
    path = sigmf(tmp_path, {"core:frequency": 1e9}, {"core:frequency": 2e9})
    with pytest.warns(UserWarning, match="right at one carrier at most"):
        track(path, "ula:8", 1)
    model = GCB(SensorArray(ULA(8, 0.15).positions, 0.3), 1)
    with pytest.warns(UserWarning, match="wavelength of 0.3, but the recording's is 0.1499"):
        track(path, model=model, start=50)


def test_a_recordings_heading_holds_for_a_given_array(tmp_path):
    path = sigmf(tmp_path, {"spatial:aperture_azimuth": 270})
    assert locate(path, "ula:8", 1, compass=True).bearing == pytest.approx([250], abs=0.1)


def test_a_start_within_a_block_of_a_cube_warns():
    with pytest.warns(UserWarning, match="mixes two blocks"):
        track(SNAPSHOTS.expand(3, 8, 50), "ula:8", 1, start=1)


def test_a_reference_of_another_kind_is_refused():
    with pytest.raises(ValueError, match="samples or covariances"):
        locate(SNAPSHOTS @ SNAPSHOTS.mH, "ula:8", calibration=SNAPSHOTS.real, calibration_azimuth=0)


def test_a_manifold_is_not_written_over_its_recording(tmp_path):
    azimuths, path = [0.0, 90.0, 180.0, 270.0], tmp_path / "a.npz"
    np.savez(path, x=simulate_snapshots(UCA(5, 0.3).steering(azimuths).T[..., None], 100.0, 50))
    with pytest.raises(ValueError, match="the recording itself"):
        measure_manifold([path], azimuths, "uca:5:0.3", output=path)
    assert list(np.load(path)) == ["x"]


def test_a_plots_title_names_the_first_and_the_last_file(tmp_path, monkeypatch):
    files, titles = [tmp_path / f"rx{number}.npy" for number in range(8)], []
    for file, samples in zip(files, SNAPSHOTS, strict=True):
        np.save(file, samples)
    monkeypatch.setattr(plots, "save_figure", lambda figure, path, title: titles.append(title))
    locate(files, "ula:8", 1, plot=tmp_path / "a.png")
    assert titles == ["rx0.npy ... rx7.npy"]
