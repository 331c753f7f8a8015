"""A validation's scores for each trial and each method, and the numbers that are logged of them."""

import math

import torch
from torch import Tensor, distributed

from .baselines import BOUND, PLAIN
from .scores import CURVES, TRAITS, by_trait, summarize

#: `scores.error_rows` by method, and the trials' `scores.traits`.
Table = dict[str, Tensor]
MODEL, TRAITS_KEY = "", "/traits"


def joined_table(batches: list[Table], ranks: int) -> Table:
    """All batches of all processes, with the methods that took every one of them."""
    if ranks > 1:
        shares = [batches] * ranks
        distributed.all_gather_object(shares, batches)
        batches = [batch for share in shares for batch in share]
    names = [name for name in batches[0] if all(name in batch for batch in batches)]
    return {name: torch.cat([batch[name] for batch in batches]) for name in names}


def logged_scores(split: str, table: Table) -> dict[str, float]:
    """By the names under which they are logged. Each classical score is the least of any method."""
    logged: dict[str, float] = {}
    for method, each in _summaries(table).items():
        if method in (MODEL, PLAIN, BOUND):
            end = f"_{method}" if method else ""
            logged |= {f"{split}/{name}{end}": value for name, value in each.items()}
        if method not in (MODEL, BOUND) and "mean_rms" in each:
            logged[f"{split}_baselines/{method}"] = each["mean_rms"]
            for name, value in each.items():
                key = f"{split}/{name}_classical"
                logged[key] = min(logged.get(key, math.inf), value)
    return logged


def best_method(table: Table) -> str | None:
    """The classical method of the least mean RMS."""
    errors = {
        method: each["mean_rms"]
        for method, each in _summaries(table).items()
        if method not in (MODEL, BOUND) and "mean_rms" in each
    }
    return min(errors, key=errors.__getitem__, default=None)


def breakdown(table: Table) -> dict[str, dict[str, dict[float, float]]]:
    """The mean RMS by trait, by curve and by group, for the traits in which the trials differ."""
    methods = dict(zip(CURVES, (MODEL, best_method(table), PLAIN, BOUND), strict=True))
    result = {}
    for trait, values in zip(TRAITS, table[TRAITS_KEY].T.contiguous(), strict=True):
        curves = {
            curve: by_trait(values, table[method])
            for curve, method in methods.items()
            if method in table
        }
        if len(curves["model"]) > 1:
            result[trait] = curves
    return result


def _summaries(table: Table) -> dict[str, dict[str, float]]:
    return {name: summarize(rows.sum(0)) for name, rows in table.items() if name != TRAITS_KEY}
