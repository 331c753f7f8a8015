"""`gcb-torch calibrate`: an array's faults, from sources in unknown directions."""

import argparse
import json
import math
from typing import TYPE_CHECKING, Any

from .._utils.flags import channel_list
from ..pipeline.options import CalibrateOptions
from .console import Parser
from .flags import add_flags, parsed

if TYPE_CHECKING:
    from ..calibration.verdict import Calibration
    from ..pipeline.plan.tuning import Tuning

_DESCRIPTION = """\
Learn each channel's gain, phase and noise level from a recording whose sources come from many
directions, none of which need be known. `gcb-torch estimate --model` uses the result. The data must
be narrowband: IQ, snapshots, covariances, or one tone of audio."""
_EXAMPLES = """\
examples:
  gcb-torch calibrate drive.sigmf --array uca:5:200mm --block 20ms --output array.pt
  gcb-torch calibrate blocks.npy --array ula:8 --sources 2 --known 0-9:-12.5 --output array.pt
  gcb-torch estimate capture.sigmf --model array.pt --count greedy"""


def main(argv: list[str]) -> None:
    """Run the subcommand."""
    options = parsed(_parser(), argv)
    from ..pipeline.self_calibration import calibrate_recording

    as_json = options.pop("json", False)
    summary = _summary(*calibrate_recording(options.pop("files"), **options))
    print(json.dumps(summary) if as_json else _table(summary))


def known_direction(text: str) -> tuple[list[int], list[float]]:
    """BLOCKS:AZIMUTH or BLOCKS:AZIMUTH:ELEVATION."""
    blocks, *rest = text.split(":")
    angles = [float(angle) for angle in rest]
    if len(angles) not in (1, 2) or not all(map(math.isfinite, angles)):
        raise argparse.ArgumentTypeError(f"expected BLOCKS:AZIMUTH, as in 0-9:35, got {text!r}")
    return channel_list(blocks), angles


def _summary(result: "Calibration", tuning: "Tuning") -> dict[str, Any]:
    model: Any = result.model
    shifts = model.array.phase_positions() - tuning.array.phase_positions()
    columns = {
        "channel": tuning.recording.channels or range(model.array.num_sensors),
        **{
            name: getattr(model.weighting, name).tolist()
            for name in ("gain_db", "phase_deg", "noise_db")
        },
    }
    if shifts.any():
        columns["moved_wavelengths"] = (shifts[0].norm(dim=-1) / (2 * math.pi)).tolist()
    if hasattr(model.array, "coupling"):
        others = model.array.coupling.abs().fill_diagonal_(0).amax(-1)
        columns["coupling_db"] = (20 * others.clamp_min(1e-10).log10()).tolist()
    rows = zip(*columns.values(), strict=True)
    return {
        "sensors": [dict(zip(columns, row, strict=True)) for row in rows],
        "blocks": result.used.numel(),
        "blocks_used": int(result.used.sum()),
        "outliers": int(result.outliers.sum()),
        "misfit_before": result.misfit_before,
        "misfit_after": result.misfit_after,
        "angle_error_deg": result.angle_error if math.isfinite(result.angle_error) else None,
        "unsettled": list(result.unsettled),
    }


def _table(summary: dict[str, Any]) -> str:
    lines = ["  ".join(summary["sensors"][0])]
    for sensor in summary["sensors"]:
        cells = (
            f"{value:{len(name)}d}" if name == "channel" else f"{value:z{len(name)}.2f}"
            for name, value in sensor.items()
        )
        lines.append("  ".join(cells))
    error = summary["angle_error_deg"]
    lines += [
        "blocks: {blocks_used} of {blocks} used, {outliers} outliers".format(**summary),
        "misfit on held-out blocks: {misfit_before:.3f} before, {misfit_after:.3f} after".format(
            **summary
        ),
        "error that the calibration adds to a direction: "
        + ("not settled by this data" if error is None else f"{error:.2g} degrees"),
    ]
    return "\n".join(lines)


def _parser() -> Parser:
    parser = Parser(
        prog="gcb-torch calibrate",
        usage="%(prog)s FILE [FILE ...] --array SPEC [--sources K] --output MODEL [OPTIONS]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        argument_default=argparse.SUPPRESS,
    )
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="as for `estimate`; several are one channel each")
    add("--array", required=True, metavar="SPEC", help="the nominal array, as for `estimate`")
    add("--output", required=True, metavar="MODEL", help="the model file to write")
    add(
        "--sources",
        dest="num_sources",
        type=int,
        metavar="K",
        help="the most in a block, and the most that the model can find; default: counted",
    )
    add("--coupling", action="store_true", help="fit the mutual coupling too")
    add("--positions", action="store_true", help="fit the sensors' positions too")
    add(
        "--known",
        type=known_direction,
        action="append",
        metavar="BLOCKS:AZIMUTH[:ELEVATION]",
        help="the strongest source's direction in some blocks, from 0, as in 0-9:35; repeatable",
    )
    add("--json", action="store_true", help="print the result as one line of JSON")
    add_flags(parser, CalibrateOptions)
    return parser
