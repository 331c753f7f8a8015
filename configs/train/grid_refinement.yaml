# Learns to move peaks off a coarse grid, and to undo the spectrum's bias on the way.
version: 1
seed_everything: 0
model:
  estimator:
    class_path: gcb_torch.UnrolledGCB
    init_args:
      array: {class_path: gcb_torch.ULA, init_args: {n: 20}}
      num_sources: 3
      grid: {class_path: gcb_torch.AzimuthGrid, init_args: {start: -90, stop: 90, step: 2}}
      refine: {class_path: gcb_torch.LearnedRefinement}
      # Shallower nulls than the paper's merge sources a beamwidth apart far less often.
      power_scale: 0.2
  losses: {huber_angle: 1.0}
  learning_rate: 0.01
data:
  scenes:
    num_sources: 3
    azimuth: [-60, 60]
    min_separation: 10
    snr_db: [-5, 15]
    power_spread_db: 2
    num_snapshots: 50
  outside: {power_spread_db: 10}
  batch_size: 256
  steps_per_epoch: 150
trainer:
  max_epochs: 5
