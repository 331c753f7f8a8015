"""GCB's spectrum at each stage: every source that is added to Q uncovers a weaker one."""

import matplotlib.pyplot as plt
import torch

from gcb_torch import ULA, UnrolledGCB
from gcb_torch.simulation import simulate_covariance

torch.manual_seed(0)
array, truth = ULA(16), torch.tensor([-35.0, 0.0, 25.0])
powers_db = torch.tensor([6.0, 20.0, 0.0])
covariance = simulate_covariance(array.steering(truth), 10 ** (powers_db / 10), 200)

gcb = UnrolledGCB(array, 3).requires_grad_(False)  # Untrained, it is GCB, and shows its stages.
spectra = gcb.stage_spectra(covariance)
found = gcb(covariance).angles

titles = ["Q is white noise", "Q holds one source", "Q holds two sources"]
figure, panels = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
for axes, spectrum, title in zip(panels, spectra, titles, strict=True):
    axes.plot(gcb.grid.angles, 10 * spectrum.log10())
    axes.plot(truth, powers_db, "ko", fillstyle="none", label="truth")
    axes.set(xlabel="azimuth (°)", title=title)
panels[0].set_ylabel("power (dB)")
panels[0].legend()
figure.savefig("greedy_stages.png")
print("Wrote greedy_stages.png")
