"""The pictures of a training run."""

import math
from typing import NamedTuple

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from torch import Tensor

from ..evaluation.datasets import AnyTrials
from ..layers.weighting import DiagonalWeighting
from ..simulation.trials import SimulatedTrials
from .feeding import Fed, feed_trials
from .module import EstimatorModule
from .scores import CURVES, TRAITS

# Small, so that the labels can be read in TensorBoard's thumbnails.
SIZE = (5.2, 4.4)
FLOOR_DB = -40
STYLES = dict(zip(CURVES, ("C0o-", "C2.-", "C1.-", "k.--"), strict=True))


class Spectrum(NamedTuple):
    """One trial, as `spectra_figure` draws it. The levels are in dB, and all is on the CPU."""

    points: Tensor
    learned: Tensor
    plain: Tensor | None
    answer: Tensor
    truth: Tensor
    error: float


def errors_figure(history: list[dict[str, float]], best: str | None) -> Figure:
    """Validation errors against the step, and the mean RMS outside the training range."""
    labels = {"rmse": "RMSE (°)", "mean_rms": "mean RMS (°)"}
    labels |= (
        {"val_outside/mean_rms": "outside (°)"} if "val_outside/mean_rms" in history[-1] else {}
    )
    figure, panels = _figure(len(labels))
    steps = [scores["step"] for scores in history]
    for axes, (name, label) in zip(panels, labels.items(), strict=True):
        for curve, end in CURVES.items():
            values = [scores.get(name + end, math.nan) for scores in history]
            if not math.isnan(values[-1]):
                axes.semilogy(steps, values, STYLES[curve], label=f"{curve}: {values[-1]:.3g}°")
        axes.set_ylabel(label)
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, handlelength=1.2)
        _plain_ticks(axes)
    figure.subplots_adjust(left=0.14, right=0.66)
    panels[0].set_title(f"best classical: {best}" if best else "", fontsize=10)
    panels[-1].set_xlabel("step")
    return figure


def breakdown_figure(parts: dict[str, dict[str, dict[float, float]]], best: str | None) -> Figure:
    """The mean RMS of groups of trials, from `tables.breakdown`, with a panel for each trait."""
    figure = Figure(SIZE)
    figure.subplots_adjust(left=0.14, right=0.98, bottom=0.11, top=0.84, wspace=0.1)
    panels = figure.subplots(1, len(parts), sharey=True, squeeze=False)[0]
    for axes, (trait, curves) in zip(panels, parts.items(), strict=True):
        for curve, errors in curves.items():
            label = f"{curve}: {best}" if curve == "best classical" else curve
            axes.semilogy(list(errors), list(errors.values()), STYLES[curve], label=label)
        axes.set_xlabel(TRAITS[trait], fontsize=9)
        axes.locator_params("x", integer=True, nbins=4)
        _plain_ticks(axes)
    panels[0].set_ylabel("mean RMS (°)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="upper center", ncols=2, fontsize=9)
    return figure


def spectra_of(
    module: EstimatorModule, trials: AnyTrials, errors: Tensor | None = None
) -> list[Spectrum]:
    """The model's spectra and answers for some trials, whose RMS errors may be known."""
    fed, plain = feed_trials(module.estimator, trials, module.takes), None
    if (
        trials.covariance.shape[-1] == module.plain.array.num_sensors
        and trials.num_sources.max() <= module.plain.num_sources
    ):
        plain = _decibels(feed_trials(module.plain, trials, "covariance"))
    learned, answers, grid = _decibels(fed), fed.estimate().angles.cpu(), fed.estimator.grid
    return [
        Spectrum(
            grid.angles[0] if grid.extra_axis else grid.angles,
            learned[trial],
            None if plain is None else plain[trial],
            answers[trial],
            truth,
            math.nan if errors is None else float(errors[trial]),
        )
        for trial, truth in enumerate(trials.angles.cpu())
    ]


def spectra_figure(spectra: list[Spectrum]) -> Figure:
    """For each trial, the model's spectrum and answer against the truth."""
    figure, panels = _figure(len(spectra))
    for (points, learned, plain, answer, truth, error), axes in zip(spectra, panels, strict=True):
        if points.ndim == 1:
            # Answers lie in (−180, 180], and a grid may go past that.
            middle = (points[0] + points[-1]) / 2
            sources, found = ((x - middle + 180) % 360 + middle - 180 for x in (truth, answer))
            if plain is not None:
                axes.plot(points, plain, "C1", linewidth=1, label="plain GCB")
            axes.plot(points, learned, "C0", label="model")
            across = axes.get_xaxis_transform()
            axes.vlines(sources, 0, 1, "k", ":", transform=across, label="truth")
            axes.plot(found, torch.ones_like(found), "C0v", label="answer")
            axes.set_ylabel("level (dB)")
        else:
            axes.pcolormesh(*points.unbind(-1), learned)
            axes.plot(*truth.reshape(-1, 2).T, "wo", fillstyle="none", label="truth")
            axes.plot(*answer.T, "r+", label="answer")
            axes.set_ylabel("elevation (°)")
        if not math.isnan(error):
            box = {"facecolor": "w", "alpha": 0.8, "linewidth": 0, "pad": 1}
            axes.text(0.01, 0.05, f"RMS {error:.3g}°", transform=axes.transAxes, bbox=box)
    panels[0].legend(
        ncols=4, loc="lower center", bbox_to_anchor=(0.42, 1), facecolor="0.9", columnspacing=1
    )
    panels[-1].set_xlabel("azimuth (°)")
    return figure


def weighting_figure(weighting: DiagonalWeighting, trials: AnyTrials) -> Figure:
    """Each sensor's learned gain, phase and noise level, and any true ones of the first trial."""
    true = None
    if isinstance(trials, SimulatedTrials):
        true = DiagonalWeighting.known(trials.gains[0], trials.noise_power[0])
    labels = {"gain_db": "gain (dB)", "phase_deg": "phase (°)", "noise_db": "noise (dB)"}
    figure, panels = _figure(len(labels))
    for axes, (name, label) in zip(panels, labels.items(), strict=True):
        if true is not None:
            axes.plot(getattr(true, name), "ko", fillstyle="none", markersize=9, label="truth")
        axes.plot(getattr(weighting, name).float().cpu(), "C0o", markersize=5, label="learned")
        axes.set_ylabel(label)
    panels[0].legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    panels[-1].set_xlabel("sensor")
    panels[-1].locator_params("x", integer=True)
    return figure


def _figure(rows: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(SIZE)
    figure.subplots_adjust(left=0.19, right=0.98, bottom=0.11, top=0.91)
    return figure, list(figure.subplots(rows, sharex=True, squeeze=False)[:, 0])


def _plain_ticks(axes: Axes) -> None:
    """Label a logarithmic axis 0.5, 1, 2, which is narrower than powers of ten."""
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(LogLocator(subs=(1,) if high > 30 * low else (1, 2, 3, 5)))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def _decibels(fed: Fed) -> Tensor:
    """The spectra over the angles, at the best distance or speed if there is one."""
    spectra = fed.call(fed.estimator.spectrum)
    spectra = spectra.amax(1) if fed.estimator.grid.extra_axis else spectra
    values = spectra.flatten(1).cpu()
    levels = 10 * (values / values.amax(1, keepdim=True)).log10()
    return levels.clamp_min(FLOOR_DB).reshape(spectra.shape)
