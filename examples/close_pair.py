"""Two sources a third of a beamwidth apart: MUSIC, plain GCB, and GCB with the likelihood."""

import matplotlib.pyplot as plt
import torch

from gcb_torch import GCB, MUSIC, ULA, LikelihoodRefinement, ParabolicRefinement
from gcb_torch.evaluation import cramer_rao_bound
from gcb_torch.simulation import simulate_covariance

torch.manual_seed(0)
array, truth, snapshots, trials = ULA(20), torch.tensor([10.03, 12.03]), 100, 100
snr_db = torch.arange(-5.0, 21, 5)
powers = (10 ** (snr_db / 10))[:, None].expand(-1, 2)

# One batch holds every trial at every SNR: (trials, SNRs, 20, 20).
shape = (trials, len(snr_db))
covariance = simulate_covariance(array.steering(truth), powers, snapshots, batch_shape=shape)

methods = {
    "MUSIC": MUSIC(array, 2, refine=ParabolicRefinement()),
    "GCB as published": GCB(array, 2),
    "GCB with the likelihood": GCB(array, 2, refine=LikelihoodRefinement()),
}
errors = {}
for name, method in methods.items():
    missed_by = (method(covariance).angles - truth).nan_to_num(90)  # NaN where not found
    errors[name] = missed_by.square().sum(-1).mean(0).sqrt()
bound = cramer_rao_bound(array, truth, powers, snapshots).norm(dim=-1)

figure, axes = plt.subplots(layout="constrained")
for name, error in errors.items():
    axes.semilogy(snr_db, error, "o-", label=name)
axes.semilogy(snr_db, bound, "k--", label="Cramér–Rao bound")
axes.set(xlabel="SNR (dB)", ylabel="RMSE (°)", title="Two sources 2° apart, 20 sensors")
axes.legend()
figure.savefig("close_pair.png")
print("Wrote close_pair.png")
