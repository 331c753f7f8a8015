"""The network that scores each direction as the place of the next source."""

from pathlib import Path

import torch
from torch import Tensor, nn

from .._utils.tensors import whole_number
from ..geometry.arrays import SensorArray, has_plane_waves
from ..geometry.grids import Grid
from ..search.features import NUM_FEATURES, NUM_SPECTRA

# Of the residual blocks in turn, in points of the lattice. A beam is 18 points between its nulls.
DILATIONS = (2, 5, 11, 1)
# So that a sharp peak needs no large weights, the spectra are multiplied by this in the output.
SHARPNESS = 4.0
# A model file of the score alone. Other weights get another name, so that results can be traced.
PRETRAINED = Path(__file__).with_name("score_v1.pt")


class LearnedScore(nn.Module):
    """A small convolutional network that picks the sources in `CyclicGCB`.

    It maps `(B, num_features, *lattice)` features to `(B, *lattice)` log-odds that the next source
    is at each point, against there being none left. The lattice has nine points to a beamwidth, so
    the weights fit any array. On several axes, the same kernels run along each. Train it with
    `training.pick_loss`.

    Args:
        width: the channels of each layer.
        depth: the number of residual blocks.
        min_confidence: where its likeliest point has a lower probability, the likelihood picks
            instead. A sure score gives about 0.6. An unsure one guesses that a faint source hides
            beside a strong one, which is often far off.
        line_sizes: the fewest and the most sensors of the uniform lines that it is trained for, if
            it is. `CyclicGCB` then warns of any other array.
    """

    #: The channels that a network in its place gets. The guide to training lists them.
    num_features = NUM_FEATURES

    def __init__(
        self,
        width: int = 16,
        depth: int = 4,
        *,
        min_confidence: float = 0.0,
        line_sizes: tuple[int, int] | None = None,
    ) -> None:
        super().__init__()
        self.width, self.depth = whole_number(width, "width"), whole_number(depth, "depth")
        if not 0 <= min_confidence <= 1:
            raise ValueError(f"min_confidence must be from 0 to 1, got {min_confidence}")
        self.min_confidence, self.line_sizes = float(min_confidence), line_sizes
        self.first = _Convolution(NUM_FEATURES, width, 3)
        dilations = [DILATIONS[block % len(DILATIONS)] for block in range(depth)]
        self.blocks = nn.ModuleList(_Convolution(width, width, 3, each) for each in dilations)
        self.context = _Convolution(2 * width, width, 1)
        self.last = _Convolution(width, 1 + NUM_SPECTRA, 1)

    @classmethod
    def pretrained(cls, trainable: bool = False) -> "LearnedScore":
        """The score for uniform lines of 6 to 20 sensors, made by the config `score_any_line`.

        It was trained on simulated scenes alone: up to 5 sources at −15 to 40 dB, up to 40 dB
        apart, coherent or not, with or without clutter, on exact and on ordinary imperfect arrays.
        Follow it with `LikelihoodRefinement`, which is far more precise at a high SNR.

        Args:
            trainable: whether it is the start of further training, for any array. Otherwise its
                weights are frozen, and another kind of array gets a warning.
        """
        # Building the layers must not disturb the caller's random numbers.
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
            content = torch.load(PRETRAINED, map_location="cpu", weights_only=True)
            score = cls(**content["model"]["arguments"])
            score.load_state_dict(content["weights"])
        score.line_sizes = None if trainable else score.line_sizes
        return score.requires_grad_(trainable).train(trainable)

    def forward(self, features: Tensor) -> Tensor:
        hidden, axes = self.first(features), tuple(range(2, features.ndim))
        for number, block in enumerate(self.blocks):
            if number == self.depth // 2:
                # What lies beyond the kernels' reach, such as a stronger peak elsewhere.
                pooled = hidden.relu().mean(axes, keepdim=True), hidden.amax(axes, keepdim=True)
                hidden = hidden + self.context(torch.cat(pooled, 1))
            hidden = hidden + block(hidden.relu())
        outputs = self.last(hidden.relu())
        # The network weighs the classical spectra, whose peaks are already in the right places.
        spectra = nn.functional.softplus(outputs[:, 1:]) * features[:, :NUM_SPECTRA]
        return 2 * outputs[:, 0] + SHARPNESS * spectra.sum(1)


def mismatch(score: LearnedScore, array: SensorArray, grid: Grid) -> str | None:
    """How the search differs from those that the score is trained for, if that is known."""
    if score.line_sizes is None:
        return None
    fewest, most = score.line_sizes
    is_line = has_plane_waves(array) and array.is_uniform_line() and len(grid.axes) == 1
    if is_line and fewest <= array.num_sensors <= most:
        return None
    return (
        f"the score is trained for the azimuth on uniform lines of {fewest} to {most} sensors, and "
        f"may pick badly on this {type(array).__name__} of {array.num_sensors}: compare it with "
        "score=None, or train one for this array"
    )


class _Convolution(nn.Conv1d):
    """The mean of one convolution along each axis, on the input's device."""

    def __init__(self, inputs: int, outputs: int, size: int, dilation: int = 1) -> None:
        super().__init__(inputs, outputs, size, dilation=dilation, padding=size // 2 * dilation)

    def forward(self, values: Tensor) -> Tensor:
        assert self.bias is not None
        weights = self.weight.to(values), self.bias.to(values)

        def along(axis: int) -> Tensor:
            lines = values.movedim((1, axis), (-2, -1))
            result = nn.functional.conv1d(
                lines.flatten(0, -3), *weights, padding=self.padding, dilation=self.dilation
            )
            return result.unflatten(0, lines.shape[:-2]).movedim((-2, -1), (1, axis))

        parts = [along(axis) for axis in range(2, values.ndim)]
        return torch.stack(parts).mean(0) if parts[1:] else parts[0]
