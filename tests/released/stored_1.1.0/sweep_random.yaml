version: 1
trials: 400
array: {class_path: gcb_torch.ULA, init_args: {n: 6}}
random_scenes: {num_sources: [1, 2], azimuth: [-50, 50], min_separation: 30, snr_db: [5, 15]}
faults: {gain_db: 0.5, phase_deg: 5, position: 0.01, coupling: 0.05, noise_db: 1, seed: null}
estimators:
  ESPRIT: gcb_torch.ESPRIT
report: {metric: mean_rms}
