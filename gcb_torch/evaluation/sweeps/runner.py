"""Monte Carlo runs, in blocks of trials that depend on nothing but the config and their index."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import distributed

from ...simulation.fixed_scene import FixedScene
from ...simulation.random_scenes import RandomScenes, needs_snapshots
from ..datasets import AnyTrials, LabelledTrials
from ..efficiency import efficient_errors
from ..metrics import angle_errors, misdetected, pair_greedily, pair_optimally
from .config import Point
from .methods import BOUND, Method
from .store import Store
from .stored_scene import StoredScene
from .tally import Tally

# The most trials and numbers in a block. A change to either draws other trials from a seed.
BLOCK_TRIALS, BLOCK_NUMBERS = 2500, 2**20
# Blocks that each process runs before all exchange their tallies.
ROUND = 64

Tallies = dict[str, Tally]


def run_points(
    points: list[Point], store: Store, device: torch.device, advance: Callable[[int], Any]
) -> list[Tallies]:
    """For each point, the tally of each method and of the bound, by name.

    In a process group the processes take the blocks in turn, and every process gets the whole
    result. They are added in one order whoever ran them. `advance` is told the trials of each block
    that is passed.
    """
    shared = distributed.is_available() and distributed.is_initialized()
    rank, ranks = (distributed.get_rank(), distributed.get_world_size()) if shared else (0, 1)
    totals: list[Tallies] = [{} for _ in points]
    blocks = ((place, *block) for place, point in enumerate(points) for block in _blocks(point))
    while tasks := list(islice(blocks, ROUND * ranks)):
        mine = []
        for turn, (place, index, size) in enumerate(tasks):
            if turn % ranks == rank:
                mine.append(_run_block(points[place], index, size, store, device))
            advance(size)
        shares = [mine] * ranks
        if shared:
            distributed.all_gather_object(shares, mine)
        for turn, (place, _, _) in enumerate(tasks):
            total = totals[place]
            for name, tally in shares[turn % ranks][turn // ranks].items():
                total[name] = total[name] + tally if name in total else tally
    return totals


def draw_blocks(point: Point) -> Iterator[AnyTrials]:
    """All the point's trials, block by block."""
    return (_draw(point, index, size) for index, size in _blocks(point))


def _blocks(point: Point) -> Iterator[tuple[int, int]]:
    """Each block's index and its number of trials."""
    size, trials = _block_size(point), point.settings.trials
    return enumerate(min(size, trials - start) for start in range(0, trials, size))


def _block_size(point: Point) -> int:
    array, scene = point.array, point.scene
    numbers = array.num_sensors**2
    if not isinstance(scene, StoredScene) and scene.waveform != "gaussian":
        numbers = max(numbers, scene.max_sources * int(np.max(scene.num_snapshots)) // 4)
    if isinstance(scene, RandomScenes) and needs_snapshots(scene):
        numbers = max(numbers, array.num_sensors * int(np.max(scene.num_snapshots)))
    return min(max(BLOCK_NUMBERS // (numbers * (array.num_bins or 1)), 1), BLOCK_TRIALS)


def _seed(point: Point, index: int) -> int:
    """The same at every point of a sweep, which makes its curves smooth."""
    return int(np.random.SeedSequence([point.settings.seed, index]).generate_state(1)[0])


def _draw(point: Point, index: int, size: int) -> AnyTrials:
    generator = torch.Generator().manual_seed(_seed(point, index))
    scene, dtype = point.scene, getattr(torch, point.settings.dtype)
    if isinstance(scene, FixedScene):
        return scene.draw(point.array, size, faults=point.faults, generator=generator, dtype=dtype)
    trials: AnyTrials
    if isinstance(scene, StoredScene):
        trials = scene.read(index * _block_size(point), size)
    else:
        trials = scene.draw(point.array, size, faults=point.faults, generator=generator)
    return trials._replace(covariance=trials.covariance.to(dtype))


def _run_block(point: Point, index: int, size: int, store: Store, device: torch.device) -> Tallies:
    """The block's tallies. Only those that the store lacks are computed."""
    tallies, trials = {}, None
    for method in (*point.methods, None) if point.settings.bound else point.methods:
        name, identity = (method.name, method.identity) if method else (BOUND, point.settings.bound)
        key = [point.identity, identity, index, size, device.type]
        tally = store.read(key)
        if tally is None:
            trials = trials or _draw(point, index, size)
            if method is None:
                tally = _bound(point, trials)
            else:
                with torch.random.fork_rng(devices=[]):
                    # For estimators that draw random numbers; + 1 keeps them from the trials' own.
                    torch.manual_seed(_seed(point, index) + 1)
                    tally = _score(point, trials, method, device)
            store.write(key, name, tally)
        tallies[name] = tally
    return tallies


def _score(point: Point, trials: AnyTrials, method: Method, device: torch.device) -> Tally:
    method.to(device)
    angles, flagged = method.estimate(trials, device)
    settings, truth = point.settings, trials.angles.double()
    space: dict[str, Any] = {"elevation": truth.ndim == 3, "period": settings.period}
    if settings.pairing == "greedy":
        assert not isinstance(trials, LabelledTrials)
        pairing = pair_greedily(angles, truth, trials.powers, **space)
    else:
        pairing = pair_optimally(angles, truth, **space)
    errors = angle_errors(angles, truth, pairing, **space)
    missed = misdetected(angles, truth, threshold=settings.misdetection_threshold, **space)
    lost = (pairing < 0) & ~errors.isnan()
    return Tally.of(errors.numpy(), missed.numpy(), int(lost.sum()), int(flagged.sum()))


def _bound(point: Point, trials: AnyTrials) -> Tally:
    """The tally of an estimator whose every error equals the bound."""
    assert not isinstance(trials, LabelledTrials)
    size, faults = len(trials.angles), point.faults
    if isinstance(point.scene, FixedScene) and (faults is None or faults.seed is not None):
        trials = trials.map(lambda field: field[:1])
    if point.settings.bound == "uncorrelated":
        trials = trials._replace(correlation=None)
    errors, rms = efficient_errors(point.array, trials)
    missed = np.zeros(size, dtype=bool)
    return Tally.of(errors.expand(size, -1).numpy(), missed, rms=rms.expand(size).numpy())
