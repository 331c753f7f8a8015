"""`gcb-torch demo`: the paper's scene, simulated and solved."""

import argparse

from .console import Parser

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
    _demonstrate(options)


def _demonstrate(options: argparse.Namespace) -> None:
    import torch

    from .. import GCB, LikelihoodRefinement
    from .._utils.devices import working_device
    from ..evaluation.device_check import ARRAY, AZIMUTHS, SNAPSHOTS, paper_scene, throughput
    from ..inference.bounds import cramer_rao_bound
    from ..io import Bearings
    from ..kernels.cpu import background
    from ..pipeline.outputs.plots import check_plot_path, save_figure, spectrum_figure

    check_plot_path(options.plot)
    device, array, truth = working_device(options.device), ARRAY, torch.tensor(AZIMUTHS)
    covariances, powers = paper_scene(_BATCH, options.snr, options.seed % 2**63)
    covariances = covariances.to(device)
    plain = GCB(array, len(truth))
    refined = GCB(array, len(truth), refine=LikelihoodRefinement(), backend="torch")
    estimate = plain(covariances[0])
    columns = {
        "truth": truth,
        "GCB": estimate.angles,
        "refined": refined(covariances[0]).angles,
        "bound": cramer_rao_bound(array, truth, powers, SNAPSHOTS),
    }
    print(
        f"{array.num_sensors} sensors, {SNAPSHOTS} snapshots, SNR {options.snr:g} dB. Azimuths in "
        "degrees; the bound is the least standard error.\n"
    )
    print("".join(f"{heading:>10}" for heading in columns))
    for row in zip(*columns.values(), strict=True):
        print("".join(f"{float(value):10.3f}" for value in row))
    rate = max(throughput(lambda some: plain(some).status.cpu(), covariances) for _ in range(3))
    print(f"\nGCB: {rate:,.0f} estimates per second ({device}, batches of up to {_BATCH})")
    if background.is_busy():
        print("That is in PyTorch. After `gcb-torch compile` it is several times faster.")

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
