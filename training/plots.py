"""The pictures of a training run."""

import math

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor, nn

from ..estimators.base.estimator import Estimator
from ..evaluation.datasets import AnyTrials
from ..layers.chain import split_chain, through
from ..layers.weighting import DiagonalWeighting
from ..simulation.trials import SimulatedTrials
from .scores import CURVES

# Small, so that the labels can be read in TensorBoard's thumbnails.
SIZE = (5.2, 4.4)
FLOOR_DB = -40


def errors_figure(history: list[dict[str, float]]) -> Figure:
    """Validation errors against the step."""
    figure, panels = _figure(2)
    steps = [scores["step"] for scores in history]
    labels = {"rmse": "RMSE (°)", "mean_rms": "mean RMS (°)"}
    for axes, (name, label) in zip(panels, labels.items(), strict=True):
        for (curve, end), style in zip(CURVES.items(), ("C0o-", "C1.-", "k.--"), strict=True):
            values = [scores.get(name + end, math.nan) for scores in history]
            if not math.isnan(values[-1]):
                axes.semilogy(steps, values, style, label=f"{curve}: {values[-1]:.3g}°")
        axes.set_ylabel(label)
        axes.legend()
    panels[-1].set_xlabel("step")
    return figure


def spectra_figure(model: nn.Module, plain: Estimator, trials: AnyTrials) -> Figure:
    """For each trial, the model's spectrum and answer against the truth."""
    layers, last = split_chain(model)
    given = through(layers, trials.covariance), trials.num_sources
    learned, classical = _decibels(last, *given), None
    if trials.covariance.shape[-1] == plain.array.num_sensors:
        classical = _decibels(plain, trials.covariance, trials.num_sources)
    answers, truth = last(*given).angles.cpu(), trials.angles.cpu()
    points = last.grid.angles[0] if last.grid.extra_axis else last.grid.angles
    figure, panels = _figure(len(truth))
    for trial, axes in enumerate(panels):
        if points.ndim == 1:
            # Answers lie in (−180, 180], and a grid may go past that.
            sources, found = ((x[trial] - points[0]) % 360 + points[0] for x in (truth, answers))
            if classical is not None:
                axes.plot(points, classical[trial], "C1", linewidth=1, label="plain GCB")
            axes.plot(points, learned[trial], "C0", label="model")
            across = axes.get_xaxis_transform()
            axes.vlines(sources, 0, 1, "k", ":", transform=across, label="truth")
            axes.plot(found, torch.ones_like(found), "C0v", label="answer")
            axes.set_ylabel("level (dB)")
        else:
            axes.pcolormesh(*points.unbind(-1), learned[trial])
            axes.plot(*truth[trial].T, "wo", fillstyle="none", label="truth")
            axes.plot(*answers[trial].T, "r+", label="answer")
            axes.set_ylabel("elevation (°)")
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


def _decibels(estimator: Estimator, covariance: Tensor, counts: Tensor) -> Tensor:
    """The spectra over the angles, at the best distance or speed if there is one."""
    spectra = estimator.spectrum(covariance, counts)
    spectra = spectra.amax(1) if estimator.grid.extra_axis else spectra
    values = spectra.flatten(1).cpu()
    levels = 10 * (values / values.amax(1, keepdim=True)).log10()
    return levels.clamp_min(FLOOR_DB).reshape(spectra.shape)
