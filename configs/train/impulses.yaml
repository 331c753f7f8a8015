# Learns a mask on snapshots, for noise with heavy tails, spikes on single sensors, and bursts from
# one direction. The mask starts as robust_covariance, which is among the baselines.
version: 1
seed_everything: 0
model:
  preprocess: {class_path: gcb_torch.SnapshotMask}
  estimator:
    class_path: gcb_torch.CyclicGCB
    init_args:
      array: {class_path: gcb_torch.ULA, init_args: {n: 8}}
      num_sources: 3
      grid: {class_path: gcb_torch.AzimuthGrid, init_args: {start: -60, stop: 60, step: 1}}
      refine: {class_path: gcb_torch.ParabolicRefinement}
  losses: {subspace: 1.0}
  learning_rate: 0.01
  clip_items: 3
data:
  scenes:
    num_sources: [1, 3]
    azimuth: [-55, 55]
    min_separation: 8
    snr_db: [-6, 4]
    power_spread_db: 3
    num_snapshots: 40
    tail_freedom: 2
    spikes: [0.02, 0.15]
    bursts: [0.05, 0.25]
    burst_azimuth: [-60, 60]
    impulse_db: [10, 25]
  outside: {snr_db: [8, 16], num_snapshots: 100}
  snapshots: true
  batch_size: 48
  steps_per_epoch: 200
trainer:
  max_epochs: 4
