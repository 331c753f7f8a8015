"""Train a network of your own inside GCB, through the angles that GCB finds."""

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

from gcb_torch import ULA, AzimuthGrid, ParabolicRefinement, UnrolledGCB
from gcb_torch.simulation import ArrayFaults, RandomScenes
from gcb_torch.training import huber_angle_loss


class Unmix(nn.Module):
    """Maps R to W R Wᴴ, which is Hermitian for any W. It starts as the identity."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.change = nn.Parameter(torch.zeros(size, size, 2))  # real and imaginary parts

    def forward(self, covariance: Tensor) -> Tensor:
        weights = torch.eye(len(self.change)) + torch.view_as_complex(self.change)
        return weights @ covariance @ weights.mH


torch.manual_seed(0)
array = ULA(10)
faults = ArrayFaults(phase_deg=25, coupling=0.3)  # The model is told of neither.
scenes = RandomScenes(num_sources=2, min_separation=25, snr_db=(5, 15))
grid = AzimuthGrid(-90, 90, 1)
model = UnrolledGCB(array, 2, grid=grid, front=Unmix(10), refine=ParabolicRefinement())
test = scenes.draw(array, 300, faults=faults)


@torch.no_grad()
def test_errors() -> Tensor:
    return (model.eval()(test.covariance).angles - test.angles).flatten()


errors = {"untrained": test_errors()}
optimizer = torch.optim.Adam(model.train().parameters(), lr=0.01)
losses = []
for _ in range(80):
    trials = scenes.draw(array, 64, faults=faults)
    loss = huber_angle_loss(model(trials.covariance).angles, trials.angles)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    losses.append(loss.item())
errors["trained"] = test_errors()

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
left.plot(losses)
left.set(xlabel="step", ylabel="Huber loss", yscale="log")
for name, error in errors.items():
    right.plot(test.angles.flatten(), error, ".", markersize=3, label=name)
right.set(xlabel="true azimuth (°)", ylabel="error on new trials (°)")
right.legend()
figure.savefig("unrolled_network.png")
print("Wrote unrolled_network.png")
