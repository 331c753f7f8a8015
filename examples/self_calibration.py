"""Learn an array's gains and phases from sources whose directions are unknown."""

import matplotlib.pyplot as plt
import torch

from gcb_torch import GCB, UCA, LikelihoodRefinement, calibrate
from gcb_torch.simulation import ArrayFaults, RandomScenes

torch.manual_seed(0)
array = UCA(5, 0.42)
faults = ArrayFaults(gain_db=1, phase_deg=20)  # the same faulty array in every draw
scenes = RandomScenes(num_sources=1, azimuth=(-180, 180), snr_db=10)

drive = scenes.draw(array, 60, faults=faults).covariance  # The directions are thrown away.
result = calibrate(drive, array, 1, num_snapshots=100)
print(f"The misfit fell from {result.misfit_before:.2f} to {result.misfit_after:.2f}")

test = scenes.draw(array, 200, faults=faults)
models = {"nominal": GCB(array, 1, refine=LikelihoodRefinement()), "calibrated": result.model}
with torch.no_grad():
    errors = {
        name: (model(test.covariance).angles - test.angles + 180) % 360 - 180
        for name, model in models.items()
    }

figure, axes = plt.subplots(layout="constrained")
for name, error in errors.items():
    axes.plot(test.angles, error, ".", label=name)
axes.set(xlabel="true azimuth (°)", ylabel="error (°)", title="Calibrated on 60 unlabelled blocks")
axes.legend()
figure.savefig("self_calibration.png")
print("Wrote self_calibration.png")
