"""The pictures of a training run."""

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from ..estimators.base.estimator import Estimator
from ..layers.weighting import DiagonalWeighting
from ..simulation import Trials

# Small, so that the labels can be read in TensorBoard's thumbnails.
SIZE = (5.2, 4.4)
FLOOR_DB = -40


def errors_figure(history: list[dict[str, float]], curves: dict[str, str]) -> Figure:
    """Validation errors against the step, for curves given as a label and the end of a key."""
    figure, panels = _figure(2)
    steps = [scores["step"] for scores in history]
    labels = {"rmse": "RMSE (°)", "mean_rms": "mean RMS (°)"}
    for axes, (name, label) in zip(panels, labels.items(), strict=True):
        for (curve, end), style in zip(curves.items(), ("C0o-", "C1.-", "k.--"), strict=True):
            values = [scores[name + end] for scores in history]
            axes.semilogy(steps, values, style, label=f"{curve}: {values[-1]:.3g}°")
        axes.set_ylabel(label)
        axes.legend()
    panels[-1].set_xlabel("step")
    return figure


def spectra_figure(model: Estimator, plain: Estimator, trials: Trials) -> Figure:
    """For each trial, the model's spectrum and answer against the truth."""
    given = trials.covariance, trials.num_sources
    learned, classical = (_decibels(each.spectrum(*given)) for each in (model, plain))
    answers, truth, points = model(*given).angles.cpu(), trials.angles.cpu(), model.grid.angles
    figure, panels = _figure(len(truth))
    for trial, axes in enumerate(panels):
        if points.ndim == 1:
            # Answers lie in (−180, 180], and a grid may go past that.
            sources, found = ((x[trial] - points[0]) % 360 + points[0] for x in (truth, answers))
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


def weighting_figure(weighting: DiagonalWeighting, trials: Trials) -> Figure:
    """Each sensor's learned gain, phase and noise level, against the first trial's true ones."""
    true = DiagonalWeighting.known(trials.gains[0], trials.noise_power[0])
    labels = {"gain_db": "gain (dB)", "phase_deg": "phase (°)", "noise_db": "noise (dB)"}
    figure, panels = _figure(len(labels))
    for axes, (name, label) in zip(panels, labels.items(), strict=True):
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


def _decibels(spectra: Tensor) -> Tensor:
    values = spectra.flatten(1).cpu()
    levels = 10 * (values / values.amax(1, keepdim=True)).log10()
    return levels.clamp_min(FLOOR_DB).reshape(spectra.shape)
