"""The rival with no model in it: the same perceptron, from a covariance straight to K angles."""

import itertools
import time

import torch
from torch import Tensor, nn

from gcb_torch._utils.perceptron import Perceptron
from gcb_torch.layers.network import hermitian_features
from gcb_torch.search.screening import divide, mean_diagonal
from gcb_torch.training import SceneDataModule, rms_angle_loss
from gcb_torch.training.module import WARM_UP_SHARE

LEARNING_RATES = (3e-3, 6e-3)


class PlainMLP(nn.Module):
    """Always gives K angles. Where there are fewer sources, it is scored on its best ones."""

    def __init__(self, num_sensors: int, num_sources: int) -> None:
        super().__init__()
        self.perceptron = Perceptron(num_sensors**2, num_sources, width=101, depth=4)
        self.start = torch.linspace(-70, 70, num_sources)

    def forward(self, covariance: Tensor, num_sources: Tensor | None = None) -> Tensor:
        features = hermitian_features(divide(covariance, mean_diagonal(covariance)))
        return self.start + 10 * self.perceptron(features)


def best_plain(data: SceneDataModule, seconds: float) -> PlainMLP:
    """Of one run at each learning rate, the better on the validation trials."""

    @torch.no_grad()
    def error(model: PlainMLP) -> float:
        batches = data.val_dataloader()
        return sum(
            float(rms_angle_loss(model(t.covariance), t.angles, period=180)) for t in batches
        )

    return min((_fit(data, seconds, rate) for rate in LEARNING_RATES), key=error)


def _fit(data: SceneDataModule, seconds: float, rate: float) -> PlainMLP:
    """Train for this much CPU time, on the same batches and with the same schedule."""
    torch.manual_seed(0)
    model = PlainMLP(data.array.num_sensors, data.scenes.max_sources)
    optimizer = torch.optim.Adam(model.parameters(), betas=(0.9, 0.99), foreach=True)
    batches, start = data.train_dataloader().dataset, time.process_time()
    for step in itertools.count():
        done = (time.process_time() - start) / seconds
        if done >= 1:
            break
        trials = batches[step]
        angles = model(trials.covariance)
        # From a cold start the wrapped loss has poor local minima, so sorted angles come first.
        if done < 0.5:
            loss = (angles - trials.angles).square().mean(-1).sqrt().mean()
        else:
            loss = rms_angle_loss(angles, trials.angles, period=180)
        optimizer.param_groups[0]["lr"] = rate * min(done / WARM_UP_SHARE, 1 - done)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return model
