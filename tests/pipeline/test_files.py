"""From each kind of file that is easy to misread to the right bearing."""

import json

import numpy as np
import pytest
from scipy.io import savemat

from gcb_torch import UCA
from gcb_torch.io import locate, read_manifold, track

SPACING = 299_792_458 / 2e9  # Half a wavelength at 1 GHz.
PHASES = np.array([0, 40, 95, 130])
QUICK = {"num_sources": 1, "step": 1.0}


def scene(azimuth=20.0, length=200):
    """`(L, 4)` one source on a half-wavelength line."""
    noise = np.random.default_rng(0).normal(size=(length, 10)).view(complex)
    steering = np.exp(-1j * np.pi * np.arange(4) * np.sin(np.radians(azimuth)))
    return (0.1 * noise[:, :1] * steering + 0.003 * noise[:, 1:]).astype(np.complex64)


def calibration_table(folder):
    rows = "".join(f"{number},{PHASES[number]}\n" for number in (3, 0, 1))
    (path := folder / "gains.csv").write_text("channel,PhaseDeg\n" + rows)
    samples = scene() * np.exp(1j * np.radians(PHASES))
    return samples, "ula:4", {"calibration": path, "channels": [0, 1, 3]}


def real_calibration(folder):
    np.save(path := folder / "signs.npy", signs := np.array([1.0, -1, -1, 1]))
    return scene() * signs, "ula:4", {"calibration": path}


def positions_in_inches(folder):
    rows = "".join(f"0,{-number * SPACING / 0.0254}\n" for number in range(4))
    (path := folder / "positions.csv").write_text("x_in,y_in\n" + rows)
    return scene(), path, {"frequency": 1e9, "speed": "light", "sector": (-90, 90)}


def carrier_beside_another_structs(folder):
    savemat(path := folder / "a.mat", {"fc": 1e9, "x": scene().T, "lowpass": {"fc": 5e8}})
    return path, f"ula:4:{SPACING}m", {"speed": "light"}


def positions_beside_the_samples(folder):
    positions = np.outer(np.arange(4), [0, -SPACING])
    savemat(path := folder / "a.mat", {"x": scene().T, "pos": positions, "doa": 20, "fc": 1e9})
    return path, path, {"speed": "light", "sector": (-90, 90)}


def unsigned_samples(folder):
    pairs = scene().view(np.float32).reshape(-1, 4, 2)
    np.save(path := folder / "a.npy", (127.5 * pairs + 128).astype(np.uint8))
    return path, "ula:4", {}


def spatial_sigmf(folder):
    beacon = np.ones((50, 4), np.complex64)
    samples = np.vstack([beacon, scene()])
    samples.tofile(folder / "a.sigmf-data")
    facts = {
        "core:frequency": 1e9,
        "spatial:element_geometry": [{"point": [0, -n * SPACING, 0]} for n in range(4)],
    }
    captures = [
        {"core:sample_start": 0, "spatial:calibration": {"caltype": "tone"}, **facts},
        {"core:sample_start": 50, **facts},
    ]
    head = {"core:datatype": "cf32_le", "core:version": "1.2.0", "core:num_channels": 4}
    metadata = {"global": head, "captures": captures, "annotations": []}
    (path := folder / "a.sigmf-meta").write_text(json.dumps(metadata))
    return path, None, {}


@pytest.mark.filterwarnings("ignore:.*calibration captures")
@pytest.mark.parametrize(
    "write",
    [
        calibration_table,
        real_calibration,
        positions_in_inches,
        carrier_beside_another_structs,
        positions_beside_the_samples,
        unsigned_samples,
        spatial_sigmf,
    ],
)
def test_the_bearing_is_right(write, tmp_path):
    source, array, options = write(tmp_path)
    assert locate(source, array, **QUICK, **options).azimuth == pytest.approx([20], abs=0.2)


def test_each_range_bin_of_a_cube_gets_its_own_angle(tmp_path):
    cube = np.stack([scene(azimuth, 30).reshape(5, 6, 4) for azimuth in (-20, 0, 35)], axis=-1)
    savemat(path := tmp_path / "cube.mat", {"cube": cube.transpose(0, 3, 2, 1)})
    found = [each.azimuth[0] for each in track(path, "ula:4", block_axis=1, **QUICK)]
    assert found == pytest.approx([-20, 0, 35], abs=0.5)


def test_a_manifolds_positions_may_have_any_unit_of_length(tmp_path):
    ring, azimuths = UCA(6, 0.3), np.arange(0, 360.0, 10)
    table = {"a": ring.steering(azimuths), "azimuths": azimuths, "frequency": 1e9}
    np.savez(path := tmp_path / "a.npz", **table, positions_inch=ring.positions / 0.0254)
    assert read_manifold(path).positions[0, 0] == pytest.approx(0.3)
