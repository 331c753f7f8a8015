"""`gcb-torch demo`: the paper's scene, simulated and solved."""

import time
from collections.abc import Callable

import torch

from .._utils.devices import working_device
from ..bounds import cramer_rao_bound
from ..estimators.gcb import GCB
from ..geometry.arrays import ULA
from ..io import Bearings
from ..pipeline.plots import check_plot_path, save_figure, spectrum_figure
from ..refinement.likelihood import LikelihoodRefinement
from ..simulation import simulate_covariance
from .console import Parser

_NUM_SENSORS, _NUM_SNAPSHOTS = 20, 125
_AZIMUTHS = (-30.1, -20.02, -10.02, 3.02)
_RELATIVE_DB = (2.0, 1.0, 0.0, -3.0)
_BATCH = 4096


def main(argv: list[str]) -> None:
    """Run the subcommand."""
    parser = Parser(
        prog="gcb-torch demo",
        description="Simulate the GCB paper's scene: four sources, 20 sensors, 125 snapshots.\n"
        "Print the estimate beside the truth, measure the throughput, and plot the spectrum.",
        epilog="examples:\n  gcb-torch demo\n  gcb-torch demo --snr -10 --plot weak.pdf",
    )
    parser.add_argument("--snr", type=float, default=0.0, metavar="DB", help="default: 0")
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    parser.add_argument(
        "--plot", default="gcb_demo.png", metavar="FILE", help="default: %(default)s"
    )
    parser.add_argument("--device", default="cpu", help="cpu (default), cuda, cuda:1, ...")
    options = parser.parse_args(argv)
    if not -100 <= options.snr <= 100:
        parser.error(f"--snr must be from -100 to 100 dB, got {options.snr}")
    check_plot_path(options.plot)
    device = working_device(options.device)

    array, truth = ULA(_NUM_SENSORS), torch.tensor(_AZIMUTHS)
    powers = 10 ** ((options.snr + torch.tensor(_RELATIVE_DB)) / 10)
    covariances = simulate_covariance(
        array.steering(truth),
        powers,
        _NUM_SNAPSHOTS,
        batch_shape=(_BATCH,),
        generator=torch.Generator().manual_seed(options.seed % 2**63),
    ).to(device)
    plain = GCB(array, len(truth))
    refined = GCB(array, len(truth), refine=LikelihoodRefinement())
    estimate = plain(covariances[0])
    columns = {
        "truth": truth,
        "GCB": estimate.angles,
        "refined": refined(covariances[0]).angles,
        "bound": cramer_rao_bound(array, truth, powers, _NUM_SNAPSHOTS),
    }
    print(
        f"{_NUM_SENSORS} sensors, {_NUM_SNAPSHOTS} snapshots, SNR {options.snr:g} dB. Azimuths in "
        "degrees; the bound is the least standard error.\n"
    )
    print("".join(f"{heading:>10}" for heading in columns))
    for row in zip(*columns.values(), strict=True):
        print("".join(f"{float(value):10.3f}" for value in row))
    rate = _rate(lambda: plain(covariances).status.cpu()) * _BATCH
    print(f"\nGCB: {rate:,.0f} estimates per second ({device}, batches of {_BATCH})", flush=True)

    found = estimate.found
    bearings = Bearings(
        azimuth=estimate.angles[found].numpy(force=True),
        power=estimate.powers[found].numpy(force=True),
        noise_power=float(estimate.noise_power),
    )
    spectrum = plain.spectrum(covariances[0]).numpy(force=True)
    figure = spectrum_figure(spectrum, plain.grid, bearings, truth=truth.numpy())
    save_figure(
        figure, options.plot, f"Greedy Capon Beamformer: four sources at {options.snr:g} dB"
    )
    print(f"Spectrum: {options.plot}")


def _rate(work: Callable[[], object]) -> float:
    """Calls per second over half a second, after one call that may compile."""
    work()
    calls, start = 0, time.perf_counter()
    while (elapsed := time.perf_counter() - start) < 0.5:
        work()
        calls += 1
    return calls / elapsed
