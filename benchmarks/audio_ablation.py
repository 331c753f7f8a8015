"""What each rule and constant of the search for sound is worth.

    python benchmarks/audio_ablation.py [--first SEED] [--trials FACTOR] [MODULE.NAME=VALUE …]

Each is set in turn to a value that switches it off, or to a far one where there is none. The scenes
are those of `hard_sounds.py`, some of `trust.py`, and its measured rooms that may be tuned on.
A line gives the change in: the scenes that are counted right; those with a source over 5° and three
error bars off, warned of or not; the mean error, capped at 20°; the sources within two error bars;
and the bars' geometric mean. A change that spoils `ENOUGH` scenes is not tried on the rest.
"""

import argparse
import ast
import contextlib
import importlib
import sys
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
import trust
from hard_sounds import hard_rows
from trust_recordings import measured_rows
from trust_scenes import Scene, simulated_rows

from gcb_torch.audio import gcb
from gcb_torch.pipeline.bearings import bearings_of
from gcb_torch.pipeline.checks.fit import FitCheck
from gcb_torch.pipeline.stages import estimating

CHANGES = {
    "aliases": "ALIKE=2",
    "band": "_AUDIO_SHARE=0.3 _OTHER_SHARE=0.35 _LEAST_IN_BAND=0.1 _ULTRASOUND=0",
    "bands": "CHANCE_MARGIN=0 TAIL=0.1 BURST_RISE=1e9 LEAST_WAVELENGTHS=0 MOST_WAVELENGTHS=1e9",
    "candidates": """BURST_ERROR=0 LEAST_TRUST=1 MIN_SEPARATION=6 MATCH_RANGE=1
        SUB_BANDS=4""",
    "climbing": "ADAPTIVE_SHARE=0 FREQUENCY_POWER=0 ERROR_FACTOR=1",
    "cues": "LOG_WEIGHTS=-2,-2",
    "echoes": """ECHO_COHERENCE=9 ECHO_COHERENCE=0.2 ECHO_COHERENCE=0.4 FALSE_ECHOES=10
        CLICK_FRAMES=1e9 LOUDEST_ECHO=1e9 BEAM_NOISE=1 EARLIEST=0.125""",
    "evidence": """LEAST_GAIN=0 DIFFUSE_GAIN=0 LEAST_PURITY=1e9 EQUAL_EVIDENCE=0.25 BACKGROUND=1e-9
        ECHO_SHARE=1e-9 ECHO_LEVELS=1e8,1e9 PARTS_ALIKE=2 LEAST_LENGTH=1e-6 CHANCE_SPREADS=0
        COHERENT_WORTH=1e9 CLEAR=0.01""",
    "field": "DIFFUSE_SHARES=0.0,0.87,0.95 RIDGE=1e-6",
    "onsets": """LEAKAGE_MARGIN=0 CHANCE_SHORTFALL=0 MIN_SHORTFALL=0 BURST_SHORTFALL=0.3
        SEGMENT_FRAMES=8""",
    "spread": "SCATTER_FACTOR=1 DELAY_FACTOR=0 GAIN_ERROR=0 PHASE_ERROR=0",
    "steady": "TONE_PRECEDENCE=0 ECHO_ERROR=0 LOADING=1e-4 COMPLETE=2 NEWTON_STEPS=3",
    "talkers": "VAGUE_DEGREES=1e9",
    "voters": "OWN_SHARE=0 LEAST_STEADINESS=0 FITTED_BINS=1e9",
    "votes": "PRIOR_ODDS=1 MOST_ODDS=1e30 VOTE_POWER=1 SPARE_ROUNDS=0 CLIMB=0.5,",
    "weights": "BURST_WEIGHT=1 LEAST_STRENGTH=1 TONE_POWER=0 TONE_PROMINENCE=1e12",
}
# So many trials of the rows of `trust.py` that have this in their name.
BORROWED = {"pings": 8, "tone among": 8, "head": 4, "B-format": 4, "sound: late": 2}
BORROWED |= {"one arrival": 2, "reversed station": 4, "speech/": 1, "rooms/": 3, "sphere": 3}
BORROWED |= {"one talker, 2 over 9": 6, "talker, 4 over 9": 6, "talkers, 4 over 18": 6}
# The modules that each costly step depends on. Its results are kept while those stay as they are.
ONSETS = "climbing field grids onsets voters votes"
STEPS = {
    "steady_sources": "aliases evidence field grids newton onsets spread steady weights",
    "elect": ONSETS,
    "talkers": f"{ONSETS} spread talkers weights",
}
# A change in these needs the samples to be summarized again.
FRONT = ("band", "bands", "cues", "front_end", "onsets", "grids")
# Every step depends on these, though it does not on the rest of their module.
SHARED = ("MIN_SEPARATION", "SUB_BANDS", "MATCH_RANGE")
ENOUGH = 5


def scenes(first: int, factor: float) -> list[tuple[str, Scene]]:
    """With their rows' names, and shuffled, so that harm shows early."""
    shared = Path(__file__).resolve().parents[2] / "shared" / "recordings"
    others = simulated_rows() + (measured_rows(shared, True) if shared.is_dir() else [])
    rows = [(row, row.trials) for row in hard_rows()]
    rows += [(row, n) for row in others for text, n in BORROWED.items() if text in row.name]
    made = []
    for row, trials in rows:
        seeds = ([first + n, zlib.crc32(row.name.encode())] for n in range(round(trials * factor)))
        some = map(row.draw, map(np.random.default_rng, seeds)) if row.draw else row.scenes[:trials]
        made += [(row.name, scene) for scene in some]
    return [made[place] for place in np.random.default_rng(0).permutation(len(made))]


class Trial:
    """One scene, which keeps what a change leaves as it was."""

    def __init__(self, row: str, scene: Scene) -> None:
        self.row, self._scene, self._kept = row, scene, {}
        self._heard: tuple = ()
        self.usual = self.run("")

    def run(self, module: str) -> np.ndarray:
        """Right count, gross error, mean error, sources covered, and the bars' mean logarithm."""
        self._module = module
        with contextlib.ExitStack() as stack:
            for name, depends in STEPS.items():
                step = self._keeping(getattr(gcb, name), module not in (*depends.split(), "cues"))
                stack.enter_context(mock.patch.object(gcb, name, step))
            stack.enter_context(mock.patch.object(estimating, "hear_and_assess", self._hear))
            stack.enter_context(mock.patch.object(FitCheck, "end"))
            if module not in ("", *FRONT):
                stack.enter_context(mock.patch.object(trust, "locate", self._locate))
            answer = trust.answer_of(self._scene)
        marks = trust.score(self._scene, trust.Answer(answer.angles, answer.bars, []))
        error = np.minimum(marks["error"] or [0], 20).mean()
        width = np.log(marks["bar"] or [1]).mean()
        return np.array(
            [*marks["count"], *marks["silently wrong"], error, sum(marks["coverage"]), width]
        )

    def _keeping(self, step: Callable[..., Any], is_same: bool) -> Callable[..., Any]:
        def kept(observation: Any, *rest: Any) -> Any:
            key = step.__name__, observation.grid.size, observation.scale.numpy().tobytes()
            if not self._module:
                self._kept[key] = step(observation, *rest)
            return self._kept[key] if is_same and key in self._kept else step(observation, *rest)

        return kept

    @torch.inference_mode()
    def _locate(self, *_: Any, **__: Any) -> Any:
        return next(bearings_of(*gcb.hear_and_assess(*self._heard, counting=True), None))

    def _hear(self, listener: Any, summary: Any, **options: Any) -> Any:
        """Scenes with one array share its tables."""
        array = listener.array
        key = repr(listener), array.positions.numpy().tobytes(), array.wavelength.numpy().tobytes()
        listener = listener if self._module == "grids" else LISTENERS.setdefault(key, listener)
        key = listener.grid.size, summary.covariance.numpy().tobytes()
        if not self._module:
            self._heard = self._heard or (listener, summary)
            self._kept[key] = gcb.hear_and_assess(listener, summary, **options)
        if self._module in ("", "band", "bands") and key in self._kept:
            return self._kept[key]
        return gcb.hear_and_assess(listener, summary, **options)


LISTENERS: dict[tuple, Any] = {}


@contextlib.contextmanager
def changed(changes: str) -> Iterator[str]:
    """Set "MODULE.NAME=VALUE", or several joined by "+", wherever each name has been imported."""
    with contextlib.ExitStack() as stack:
        for change in changes.split("+"):
            path, value = change.split("=")
            module, name = path.split(".")
            package = "pipeline.stages" if module == "band" else "audio"
            usual = getattr(importlib.import_module(f"gcb_torch.{package}.{module}"), name)
            for each in [each for key, each in sys.modules.items() if key.startswith("gcb_torch.")]:
                if vars(each).get(name) is usual:
                    stack.enter_context(mock.patch.object(each, name, ast.literal_eval(value)))
        yield "grids" if name in SHARED else module


def report(change: str, trials: list[Trial]) -> None:
    """Print what a change does, and in which rows it spoils (−) or mends (+) scenes."""
    steps, rows = [], Counter()
    with changed(change) as module:
        for trial in trials:
            steps.append(trial.run(module) - trial.usual)
            rows[trial.row] += int(np.sign(steps[-1][0] - steps[-1][1]))
            if rows.total() <= -ENOUGH:
                break
    right, wrong, error, covered, width = np.sum(steps, axis=0)
    print(
        f"| {change} | {len(steps)} | {right:+.0f} | {wrong:+.0f} | {error / len(steps):+.2f}° |",
        f"{covered:+.0f} | {np.expm1(width / len(steps)):+.0%} |",
        "; ".join(f"{row} {gain:+}" for row, gain in rows.items() if gain),
        "|",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("changes", nargs="*", help="by default, all")
    parser.add_argument("--first", type=int, default=500, help="each row's first seed")
    parser.add_argument("--trials", metavar="FACTOR", type=float, default=1.0, help="scales them")
    arguments = parser.parse_args()
    every = [f"{module}.{each}" for module, some in CHANGES.items() for each in some.split()]
    trials = [Trial(*each) for each in scenes(arguments.first, arguments.trials)]
    right, wrong, error, covered, _ = np.sum([trial.usual for trial in trials], axis=0)
    print("| change | scenes | counted right | wrong | error | covered | bars | rows |")
    print("| --- " * 8 + "|")
    print(
        f"| none | {len(trials)} | {right:.0f} | {wrong:.0f} | {error / len(trials):.2f}° |", end=""
    )
    print(f" {covered:.0f} | | |", flush=True)
    for change in arguments.changes or every:
        report(change, trials)


if __name__ == "__main__":
    main()
