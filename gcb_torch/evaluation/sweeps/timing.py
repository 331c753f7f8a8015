"""Running times of a sweep's estimators. They are never stored, and never shared out."""

import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .config import Point
from .methods import Method
from .runner import draw_blocks


@torch.no_grad()
def time_point(
    point: Point, device: torch.device, advance: Callable[[int], Any]
) -> dict[str, tuple[float, float]]:
    """Each method's seconds for an estimate: called with one trial, and with a block of them."""
    seconds = {method.name: [0.0, 0.0] for method in point.methods}
    for index, trials in enumerate(draw_blocks(point)):
        covariance, counts = trials.covariance.to(device), trials.num_sources
        singles = list(zip(covariance.split(1), counts.split(1), strict=True))
        for method in point.methods:
            if index == 0:
                # The first calls build tables, start threads, and may compile.
                method.to(device)
                _seconds(method, [singles[0], (covariance, counts)], device)
            seconds[method.name][0] += _seconds(method, singles, device)
            seconds[method.name][1] += _seconds(method, [(covariance, counts)], device)
        advance(len(covariance))
    count = point.settings.trials
    return {name: (alone / count, batched / count) for name, (alone, batched) in seconds.items()}


def _seconds(method: Method, calls: list[tuple[Tensor, Tensor]], device: torch.device) -> float:
    _wait(device)
    start = time.perf_counter()
    for arguments in calls:
        method(*arguments)
        _wait(device)
    return time.perf_counter() - start


def _wait(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
