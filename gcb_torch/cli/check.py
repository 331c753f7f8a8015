"""`gcb-torch check`: whether a device gives the CPU's answers, and how fast."""

import platform

from .. import __version__
from .console import Parser


def main(argv: list[str]) -> None:
    """Run the subcommand."""
    parser = Parser(
        prog="gcb-torch check",
        description="Hold each method's answers and gradients on a device, in single precision,\n"
        "against the CPU's in double precision. Print its throughput and memory too.",
        epilog="examples:\n  gcb-torch check\n  gcb-torch check --device cuda",
    )
    parser.add_argument("--device", default="cpu", help="cpu (default), cuda, cuda:1, mps, ...")
    parser.add_argument("--batch", type=int, default=4096, help="the largest; default: %(default)s")
    options = parser.parse_args(argv)
    if not 1 <= options.batch <= 2**17:
        parser.error(f"--batch must be from 1 to {2**17}, got {options.batch}")

    import torch

    from .._utils.devices import working_device
    from ..evaluation.device_check import check_device

    device = working_device(options.device)
    name = getattr(getattr(torch, device.type), "get_device_name", lambda _: platform.machine())
    print(
        f"gcb-torch {__version__}, PyTorch {torch.__version__}, {platform.system()}, {device} "
        f"({name(device)}), {torch.get_num_threads()} threads\n20 sensors, 4 sources\n"
    )
    print(f"{'method':28}{'angles (°)':>12}{'gradients':>11}{'estimates/s':>13}{'peak MiB':>10}")
    failed = []
    for each in check_device(device, options.batch):
        memory = "-" if each.memory is None else f"{each.memory / 2**20:.0f}"
        figures = (
            f"{each.angle_error:12.1e}{each.gradient_error:11.1e}{each.rate:13,.0f}{memory:>10}"
        )
        verdict = "ok" if each.passed else "FAILED"
        print(f"{each.name:28}{each.error or figures}  {verdict}", flush=True)
        failed += [] if each.passed else [each.name]
    if device.type == "cpu":
        print(f"\n{_peak_memory()}")
    if failed:
        raise ValueError(f"on {device}, these do not give the CPU's results: {'; '.join(failed)}")


def _peak_memory() -> str:
    try:
        import resource
    except ImportError:
        return "Peak memory is not reported on this system."
    unit = 1 if platform.system() == "Darwin" else 2**10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return f"Peak memory of the whole process: {peak / 2**20:.0f} MiB."
