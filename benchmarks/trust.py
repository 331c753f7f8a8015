"""Whether counts, error bars and warnings hold: on recordings, and on scenes that break the model.

    python benchmarks/trust.py [--split tune|report] [--only TEXT] [--trials FACTOR]
                               [--recordings FOLDER] [--explain]

Each trial is one call of `gcb_torch.io`, with its defaults and the sources counted. Tune on the
split "tune" alone: "report" has seeds from 1000, and other recordings. Errors are in azimuth, or
along the great circle where elevation is searched. Only significant sources are scored.

| column | meaning |
| --- | --- |
| error | the median over the true sources, under the best pairing; a missed one is infinitely off |
| count | the share of trials with the right number of sources |
| coverage | the share of paired sources that lie within two error bars of the truth |
| bar | the median error bar of those; 1.5 times the error is what normal errors need |
| silently wrong | the share of trials that have no warning, and a source that is over 5° and three
  bars from every true one. Where there is no true one, any source is wrong |
| false warnings | the share with a warning, of the right answers from a sound array. An answer is
  right if its count is, and each source is within 5° |
| peer | MDL's count, and the error of MUSIC when told the true count: see `trust_peer.py` |

Where the truth is uncertain, its slack is taken off each error before the coverage and the 5° are
judged. Where further real sources may exist, the count may be that much higher, and only the
strongest are judged. `trust_recordings.py` lists both. A source outside the search is no true
source. A refusal counts as a warning with no sources.
"""

import argparse
import sys
import tempfile
import time
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment
from trust_peer import peer
from trust_scenes import Row, Scene, simulated_rows, towards

from gcb_torch.io import locate, track

GROSS_DEGREES = 5.0
FIRST_SEED = {"tune": 0, "report": 1000}
# Each column's format. Those in degrees are medians, and the others are shares.
COLUMNS = {
    "error": "{:.2f}°",
    "count": "{:.0%}",
    "coverage": "{:.0%}",
    "bar": "{:.2f}°",
    "silently wrong": "{:.1%}",
    "false warnings": "{:.1%}",
    "peer's error": "{:.2f}°",
    "peer's count": "{:.0%}",
}
# For each column, the values that a trial adds to it: none where the column does not apply.
Score = dict[str, list[float]]


@dataclass(frozen=True)
class Answer:
    """`(K, 2)` azimuths and elevations, strongest first, their `(K,)` bars, and the warnings."""

    angles: np.ndarray
    bars: np.ndarray
    warnings: list[str]


def answer_of(scene: Scene) -> Answer:
    """What the library says of a scene."""
    array, options = scene.spec or scene.positions, dict(scene.options)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        if scene.table:
            options["manifold"] = Path(folder) / "manifold.npz"
            np.savez(options["manifold"], **scene.table)
        try:
            if scene.block is None:
                found = locate(scene.samples, array, **options)
            else:
                found = list(track(scene.samples, array, **options))[scene.block]
        except ValueError as refusal:
            print(f"refused: {refusal}", file=sys.stderr)
            return Answer(np.zeros((0, 2)), np.zeros(0), [str(refusal)])
    elevation, bars = np.zeros_like(found.azimuth), found.azimuth_std
    if found.elevation is not None:
        elevation = found.elevation
        bars = np.hypot(bars * np.cos(np.radians(elevation)), found.elevation_std)
    kept = [i for i in np.argsort(-found.power) if found.significant[i]]
    angles = np.stack([found.azimuth, elevation], axis=1)
    return Answer(angles[kept], bars[kept], [str(each.message) for each in caught])


def _separations(scene: Scene, angles: np.ndarray) -> np.ndarray:
    """`(true, found)` angles in degrees."""
    truth = np.array(scene.truth, float)
    directions = towards(*truth.T) if truth.ndim == 2 else towards(truth)
    return np.degrees(np.arccos((directions @ towards(*angles.T).T).clip(-1, 1)))


def _paired(separations: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each true source's error, and the indices of the true and the found that were paired."""
    true, found = linear_sum_assignment(separations)
    errors = np.full(len(separations), np.inf)
    errors[true] = separations[true, found]
    return errors, true, found


def _is_right_count(scene: Scene, count: int) -> bool:
    return 0 <= count - len(scene.truth) <= scene.unlabelled


def score(scene: Scene, answer: Answer) -> Score:
    """The library's columns for one trial."""
    count = len(answer.bars)
    judged = len(scene.truth) if scene.unlabelled else count
    separations, bars = _separations(scene, answer.angles[:judged]), answer.bars[:judged]
    errors, true, found = _paired(separations)
    nearest = separations.min(axis=0, initial=np.inf) - scene.slack
    wrong = (nearest > np.maximum(GROSS_DEGREES, 3 * bars)).any() or (judged and not errors.size)
    right = _is_right_count(scene, count) and (errors - scene.slack <= GROSS_DEGREES).all()
    return {
        "error": list(errors),
        "count": [_is_right_count(scene, count)],
        "coverage": list(errors[true] - scene.slack <= 2 * bars[found]),
        "bar": list(bars[found]),
        "silently wrong": [bool(wrong) and not answer.warnings],
        "false warnings": [bool(answer.warnings)] if right and not scene.warning_due else [],
    }


def score_peer(scene: Scene) -> Score:
    """The peer's columns for one trial."""
    count, angles = peer(scene)
    errors = _paired(_separations(scene, angles))[0]
    return {"peer's error": list(errors), "peer's count": [_is_right_count(scene, count)]}


def summarize(scores: list[Score]) -> dict[str, float]:
    """Each column's median or share over the trials; NaN where it applies to none."""
    summary = {}
    for column in scores[0]:
        values = [value for each in scores for value in each[column]]
        average = np.median if "°" in COLUMNS[column] else np.mean
        summary[column] = float(average(values)) if values else np.nan
    return summary


def over_rows(summaries: list[dict[str, float]]) -> dict[str, float]:
    """Each row weighs the same: the mean of their shares, and the median of their medians."""
    return summarize([{k: [] if np.isnan(v) else [v] for k, v in s.items()} for s in summaries])


def scenes_of(row: Row, split: str, factor: float) -> Iterator[Scene]:
    """A row's scenes depend on its name and the seed alone, and not on the other rows."""
    if row.draw is None:
        yield from row.scenes[: max(1, round(len(row.scenes) * factor))]
        return
    for trial in range(min(max(1, round(row.trials * factor)), FIRST_SEED["report"])):
        seed = [FIRST_SEED[split] + trial, zlib.crc32(row.name.encode())]
        yield row.draw(np.random.default_rng(seed))


def _print_row(name: str, trials: int, summary: dict[str, float]) -> None:
    cells = [
        "–" if np.isnan(summary[column]) else form.format(summary[column]).replace("inf°", "∞")
        for column, form in COLUMNS.items()
    ]
    print(f"| {name} | {trials} | {' | '.join(cells)} |", flush=True)


def _run(row: Row, args: argparse.Namespace) -> list[Score]:
    scores = []
    for trial, scene in enumerate(scenes_of(row, args.split, args.trials)):
        answer = answer_of(scene)
        scores.append(last := score(scene, answer) | score_peer(scene))
        failed = any(last["silently wrong"] + last["false warnings"])
        if args.explain and (failed or not all(last["count"] + last["coverage"])):
            print(
                f"{row.name}, trial {trial}: truth {np.round(scene.truth, 1)}, found",
                f"{answer.angles[:, 0].round(1)} ± {answer.bars.round(2)}, {answer.warnings}",
                file=sys.stderr,
            )
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    shared = Path(__file__).resolve().parents[2] / "shared" / "recordings"
    parser.add_argument("--split", choices=FIRST_SEED, default="tune")
    parser.add_argument("--only", metavar="TEXT", action="append", help="rows with it in the name")
    parser.add_argument("--trials", metavar="FACTOR", type=float, default=1.0, help="scales them")
    parser.add_argument("--recordings", metavar="FOLDER", type=Path, default=shared)
    parser.add_argument("--explain", action="store_true", help="print each trial that fails")
    args = parser.parse_args()

    rows = simulated_rows()
    if args.recordings.is_dir():
        from trust_recordings import measured_rows  # needs the readers' extras, and flite

        measured = measured_rows(args.recordings, args.split == "tune")
        rows += [replace(row, name=f"measured: {row.name}") for row in measured]
    else:
        print(f"{args.recordings} is absent, so the measured rows are skipped", file=sys.stderr)
    rows = [row for row in rows if any(text in row.name for text in args.only or [""])]
    if not rows:
        parser.error(f"no row has {args.only} in its name: try radio, sound or measured")

    print(f"| scenes ({args.split}) | trials | {' | '.join(COLUMNS)} |")
    print("| --- " * (len(COLUMNS) + 2) + "|")
    results = {}
    for row in rows:
        results[row.name] = scores = _run(row, args)
        _print_row(row.name, len(scores), summarize(scores))
    for group, prefix in (("measured", "measured"), ("all", "")):
        if chosen := [scores for name, scores in results.items() if name.startswith(prefix)]:
            pooled = [each for scores in chosen for each in scores]
            _print_row(f"**{group}, pooled**", len(pooled), summarize(pooled))
            summaries = [summarize(scores) for scores in chosen]
            _print_row(f"**{group}, mean of rows**", len(pooled), over_rows(summaries))
    summaries = [summarize(scores) for scores in results.values()]
    behind = sum(each["count"] < each["peer's count"] for each in summaries)
    print(f"\nThe count is right less often than the peer's in {behind} of {len(rows)} rows.")
    print(f"{time.process_time():.0f} s of CPU time", file=sys.stderr)


if __name__ == "__main__":
    main()
