"""An antenna that departs from its drawing, and a turntable measurement that corrects for it."""

import matplotlib.pyplot as plt
import torch

from gcb_torch import GCB, UCA, CoupledArray, LikelihoodRefinement, MeasuredArray, PatternedArray
from gcb_torch.simulation import simulate_covariance

torch.manual_seed(0)
drawing = UCA(6, 0.4)

# The antenna as built has directional elements that couple to their neighbours.
elements = PatternedArray(drawing, [0.7, 0.3], facing=60 * torch.arange(6))
neighbours = torch.eye(6).roll(1, 0) + torch.eye(6).roll(-1, 0)
coupling = torch.eye(6) + 0.3 * neighbours * torch.randn(6, 6, dtype=torch.complex64)
antenna = CoupledArray(elements, coupling)

# On the turntable, the response at each stop is the covariance's strongest eigenvector.
stops = torch.arange(0.0, 360, 10)
recorded = simulate_covariance(antenna.steering(stops[:, None]), 100.0, 1000)
table = torch.linalg.eigh(recorded).eigenvectors[..., -1].T  # (6, 36)
measured = MeasuredArray(stops, table)

truth = torch.arange(-175.0, 176, 2.5)[:, None]
covariance = simulate_covariance(antenna.steering(truth), 10.0, 200)
errors = {}
for name, array in {"as drawn": drawing, "as measured": measured}.items():
    angles = GCB(array, 1, refine=LikelihoodRefinement())(covariance).angles
    errors[name] = (angles - truth + 180) % 360 - 180

figure, axes = plt.subplots(layout="constrained")
for name, error in errors.items():
    axes.plot(truth, error, ".-", label=name)
axes.set(xlabel="true azimuth (°)", ylabel="error (°)", title="A circle of 6 coupled elements")
axes.legend()
figure.savefig("measured_manifold.png")
print("Wrote measured_manifold.png")
