"""`gcb-torch array`: an array judged before it is built."""

import argparse
import itertools
import json
import math
import textwrap
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

from .._utils.flags import hertz
from ..pipeline.options import LocateOptions
from .console import Parser
from .flags import add_flags, parsed

_DESCRIPTION = """\
Judge an array at one frequency: its beam, the directions that it confuses, and the error to expect
for one source anywhere in its field of view."""
_EXAMPLES = """\
examples:
  gcb-torch array uca:5:0.4 --plot circle.png
  gcb-torch array ula:8:42mm --frequency 3kHz --speed sound --sector -60 60
  gcb-torch array antennas.csv --frequency 433.92MHz --speed light --elevation --snr 0 --json"""
_SHARED_FLAGS = ("manifold", "calibration_error", "elevation", "elevations", "sector")
_MAX_SNR_DB = 100


def main(argv: list[str]) -> None:
    """Run the subcommand."""
    given = parsed(_parser(), argv)
    spec, snr_db, plot, as_json = (given.pop(key) for key in ("spec", "snr", "plot", "json"))
    if not abs(snr_db) <= _MAX_SNR_DB:
        raise ValueError(f"--snr must be from −{_MAX_SNR_DB} to {_MAX_SNR_DB} dB, got {snr_db:g}")

    from ..evaluation.array_errors import Conditions
    from ..evaluation.array_report import GROSS_RATE, judge_array
    from ..pipeline.plan.checking import checked, warn_unused
    from ..pipeline.plan.geometry import given_geometry
    from ..pipeline.plan.method import build_grid
    from ..pipeline.plan.notes import without_notes
    from ..refinement.leakage import ORDINARY_ERROR

    if plot is not None:
        from ..evaluation.array_plot import array_figure
        from ..pipeline.outputs.plots import check_plot_path, save_figure

        check_plot_path(plot)
    # A lattice of its own is laid over the grid's ranges, so this step only rounds those.
    given["step"] = 1.0 if given.keys() & {"elevation", "elevations"} else 0.1
    options: Any = checked(LocateOptions, given)
    geometry = given_geometry(spec, options)
    array = geometry.array(options.get("frequency"), options.get("speed"))
    if not geometry.in_metres:
        for name in sorted(options.keys() & {"speed", *["frequency"] * geometry.is_plain}):
            warn_unused(name, "the array has no lengths in metres")
    with without_notes():
        grid = build_grid(array, options)
    error = options.get("calibration_error", ORDINARY_ERROR)
    report = judge_array(array, grid, Conditions(snr_db, options["num_snapshots"], error))
    values = report.as_dict(float(array.wavelength) if geometry.in_metres else None)
    if plot is not None:
        save_figure(array_figure(report), plot, f"{spec}: {_conditions(values)}")
    if as_json:
        print(json.dumps(values))
        return
    for name, text in _lines(values, GROSS_RATE):
        print(textwrap.fill(text, 100, initial_indent=f"{name:15}", subsequent_indent=" " * 15))


def _lines(report: dict[str, Any], gross_rate: float) -> Iterator[tuple[str, str]]:
    """The report in words, as a heading and a text for each line."""
    size = f"{report['num_sensors']} sensors"
    if report["aperture_wavelengths"]:
        metres = f" ({report['aperture_m']:.3g} m)" if report["aperture_m"] else ""
        size += f", {report['aperture_wavelengths']:.3g} wavelengths across{metres}"
    yield "size", size
    view = {key.removesuffix("_deg"): ends for key, ends in report["field_of_view"].items() if ends}
    yield "field of view", ", ".join(f"{name} {a:g}° to {b:g}°" for name, (a, b) in view.items())

    beam = report["beam"]
    widths = [f"{width:.3g}° in {name}" for name in view if (width := beam[f"{name}_width_deg"])]
    width = " and ".join(widths) + " at half power" if widths else "never falls to half power"
    yield "beam", f"{width}, steered at {_directions(beam)[0]}"
    lobe = beam["side_lobe_db"]
    yield "side lobe", "none" if lobe is None else f"{lobe:z.1f} dB at the highest"
    if mirror := report["mirror"]:
        shape = "plane" if "elevation" in view else "line"
        reach = "holds both: narrow it to one" if mirror["in_view"] else "holds only one"
        yield "mirror images", f"the {shape}'s two sides look alike, and the field of view {reach}"
    if pair := report["worst_pair"]:
        alike = f"their steering vectors correlate at {pair['correlation_db']:z.2f} dB"
        yield "worst pair", f"{' and '.join(_directions(pair))}: {alike}"

    yield "conditions", _conditions(report)
    median, noise, worst = (
        f"{report[f'{key}_error_deg']:.3g}°" for key in ("median", "median_noise", "max")
    )
    yield (
        "RMS error",
        f"{median} in the median direction ({noise} from noise alone), {worst} at worst",
    )
    yield "gross errors", _gross_errors(report, gross_rate)


def _gross_errors(report: dict[str, Any], threshold: float) -> str:
    rate, table = report["gross_error_rate"], report["directions"]
    risky = [each >= threshold for each in table["gross_error_rate"]]
    if not any(risky):
        return f"not expected: in every direction, under {threshold:.0%} fall in a wrong lobe"
    share = f"expected: about {rate:.1%}" if rate >= threshold else f"rare: about {rate:.2%}"
    text = f"{share} of all estimates fall in a wrong lobe"
    if table["elevation_deg"] is not None:
        return f"{text}; --plot shows where"
    runs = itertools.groupby(zip(risky, table["azimuth_deg"], strict=True), lambda each: each[0])
    spans = [[azimuth for _, azimuth in run] for is_risky, run in runs if is_risky]
    where = ", ".join(f"{math.floor(span[0])}° to {math.ceil(span[-1])}°" for span in spans)
    return f"{text}, from sources at {where}"


def _directions(angles: dict[str, Any]) -> list[str]:
    """One direction or several, with any elevation after a slash."""
    parts = [angles[key] for key in ("azimuth_deg", "elevation_deg") if angles[key] is not None]
    columns = [each if isinstance(each, list) else [each] for each in parts]
    return ["/".join(f"{angle:z.1f}°" for angle in each) for each in zip(*columns, strict=True)]


def _conditions(report: dict[str, Any]) -> str:
    count = report["num_snapshots"]
    return (
        f"one source at {report['snr_db']:g} dB, {count} snapshot{'s' * (count != 1)}, "
        f"calibration error {report['calibration_error']:g}"
    )


def _parser() -> Parser:
    parser = Parser(
        prog="gcb-torch array",
        usage="%(prog)s SPEC [OPTIONS]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        argument_default=argparse.SUPPRESS,
    )
    parser.add_argument(
        "spec",
        metavar="SPEC",
        help="ula:N[:SPACING], uca:N:RADIUS or ura:RxC[:SPACING], in wavelengths or with a unit "
        "(42mm), or a file of positions in metres, or a manifold",
    )
    shared = {name: LocateOptions.__annotations__[name] for name in _SHARED_FLAGS}
    waves, _ = add_flags(parser, SimpleNamespace(__annotations__=shared)).values()
    add = waves.add_argument
    add("--frequency", type=hertz, metavar="HZ", help="for an array in metres, or a manifold")
    add("--speed", metavar="light|sound|M_PER_S", help="for an array in metres")
    add("--snr", type=float, default=10.0, metavar="DB", help="at one sensor; default: 10")
    add(
        "--snapshots", dest="num_snapshots", type=int, default=100, metavar="L", help="default: 100"
    )
    add = parser.add_argument_group("output").add_argument
    add("--plot", default=None, metavar="FILE", help="the sensors, the beam and the errors")
    add("--json", action="store_true", default=False, help="print one JSON object")
    return parser
