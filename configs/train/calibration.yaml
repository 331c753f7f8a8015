# Learns the gain, phase and noise level of each sensor of a badly calibrated line.
version: 1
seed_everything: 0
model:
  estimator:
    class_path: gcb_torch.GCB
    init_args:
      array: {class_path: gcb_torch.ULA, init_args: {n: 20}}
      num_sources: 3
      weighting: {class_path: gcb_torch.DiagonalWeighting, init_args: {num_sensors: 20}}
      refine: {class_path: gcb_torch.LikelihoodRefinement}
  losses: {likelihood: 1.0}
  learning_rate: 0.05
data:
  scenes:
    num_sources: 3
    azimuth: [-60, 60]
    min_separation: 10
    snr_db: [-8, 2]
    power_spread_db: 2
    num_snapshots: 50
  faults: {gain_db: 2, phase_deg: 40, noisy_sensors: 4, excess_noise_db: 20, seed: 0}
  outside: {snr_db: [10, 20], power_spread_db: 10}
  batch_size: 128
  steps_per_epoch: 100
trainer:
  max_epochs: 5
