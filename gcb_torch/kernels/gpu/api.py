"""The kernels as `jobs.py` calls them: tensors in, tensors out, and no wait for the device."""

from typing import Any

import torch
from torch import Tensor, nn

from ..._utils.devices import may_wait, memory_budget
from ...estimate import Estimate
from ...search.likelihood.optima import Optima
from ...search.likelihood.search import SEEDS, Depth
from ...search.observation import CPU_MEMORY, Observation
from ...search.sources import Sources
from ...search.tables import Tables
from ..jobs import Call
from .fit import write_estimate
from .greedy import greedy_search
from .launch import launch, table_arguments
from .likelihood import build_rival, find_optima
from .screening import screen

# The most programs that need scratch memory: several for each processor of a large GPU.
MAX_PROGRAMS = 1024

# The kernels' arguments by name. Each step below reads some, and adds those that it writes.
Values = dict[str, Any]


def greedy_estimate(call: Call, parabolic: bool) -> Estimate:
    """Plain or parabolic GCB, in three kernels."""
    values = _screened(call)
    _search(values, parabolic=parabolic)
    return _estimate(values)


def greedy_peaks(observation: Observation, keep_spectrum: bool) -> tuple[Tensor, Tensor, Tensor]:
    """`pytorch.greedy_peaks`."""
    values = _observed(observation)
    _search(values, keep_spectra=keep_spectrum)
    points = values["points"]
    return points[:, 0, :-1], points[:, 1], values["spectra"][: len(points) * keep_spectrum]


def likelihood_estimate(call: Call) -> Estimate:
    """GCB with the likelihood's search of fixed depth, in five kernels."""
    values = _screened(call)
    _search(values)
    _refine(values, call.space.tables(call.covariance))
    return _estimate(values)


def refine_likelihood(
    observation: Observation, start: Tensor, present: Tensor, _: Depth
) -> tuple[Optima, Sources | None]:
    """Both optima, and the sources there unless the caller must fit them with gradients."""
    values, axes = _observed(observation), start.shape[-1]
    angles = nn.functional.pad(start.float(), (0, 2 - axes))
    values["directions"] = torch.cat([angles, present.unsqueeze(-1)], dim=-1)
    _refine(values, observation.tables)
    first, second, answer = (
        values[name][..., :axes] for name in ("deterministic", "stochastic", "directions")
    )
    found = values["directions"][..., 2] > 0
    sources = None if observation.needs_gradient else Sources.towards(observation, answer, found)
    return Optima(first, second, values["blends"], found), sources


def _given(covariance: Tensor, tables: Tables, most: int) -> Values:
    parts = torch.view_as_real(covariance.detach().resolve_conj().resolve_neg().contiguous())
    batch = covariance.shape[:-2].numel()
    return table_arguments(tables) | {"covariance": parts, "batch": batch, "most": most}


def _observed(observation: Observation) -> Values:
    values = _given(observation.covariance, observation.tables, observation.num_sources)
    scales = values["covariance"].new_ones(values["batch"])
    return values | {"scales": scales, "counts": observation.counts.contiguous()}


def _screened(call: Call) -> Values:
    values = _given(call.covariance, call.space.tables(call.covariance), call.num_sources)
    new, batch = values["covariance"].new_empty, call.covariance.shape[:-2]
    values["scales"] = new(batch)
    values["counts"] = new(batch, dtype=torch.int64)
    values["status"] = new(batch, dtype=torch.int64)
    launch(screen, values["batch"], values)
    return values


def _programs(values: Values) -> int:
    """How many programs may each have two forms, a spectrum and a list of its peaks."""
    each = 4 * 2 * (values["num_nodes"] + values["size"])
    affordable = memory_budget(values["covariance"].device, CPU_MEMORY) // each
    return min(values["batch"], MAX_PROGRAMS, max(affordable, 1))


def _search(values: Values, *, parabolic: bool = False, keep_spectra: bool = False) -> None:
    new, programs = values["covariance"].new_empty, _programs(values)
    batch, most, size = values["batch"], values["most"], values["size"]
    values["points"] = new(batch, 2, most, dtype=torch.int64)
    values["directions"] = new(batch, most, 3)
    values["spectra"] = new(batch if keep_spectra else programs, size)
    launch(
        greedy_search,
        programs,
        values,
        scratch=new(programs, 2, values["num_nodes"]),
        lists=new(programs, size, dtype=torch.int32),
        keep_spectra=int(keep_spectra),
        parabolic=int(parabolic),
    )


def _refine(values: Values, tables: Tables) -> None:
    new, batch = values["covariance"].new_empty, values["batch"]
    for name in ("rivals", "deterministic", "stochastic"):
        values[name] = new(batch, values["most"], 3)
    values["blends"] = new(batch)
    coarse = values | table_arguments(tables.coarse or tables)
    programs = _programs(coarse)
    # Restarts cost no wait here, but PyTorch, whose answers these are, has none if it may not wait.
    restarts = min(SEEDS, coarse["num_seeds"]) * (values["most"] > 1 and may_wait(values["scales"]))
    launch(
        build_rival,
        programs,
        coarse,
        scratch=new(programs, 2, coarse["num_nodes"]),
        spectra=new(programs, coarse["size"]),
        restarts=restarts,
    )
    launch(find_optima, batch, coarse)


def _estimate(values: Values) -> Estimate:
    new, status = values["covariance"].new_empty, values["status"]
    sources = (*status.shape, values["most"])
    fields = {
        "angles": new(sources + (2,) * (values["axes"] - 1)),
        "powers": new(sources),
        "noise_power": new(status.shape),
        "found": new(sources, dtype=torch.bool),
    }
    launch(write_estimate, values["batch"], values, **fields)
    return Estimate(**fields, status=status)
