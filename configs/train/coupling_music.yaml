# A baseline for `coupling`, with its trials, loss and steps: MUSIC on the learned array.
version: 1
seed_everything: 0
model:
  estimator:
    class_path: gcb_torch.MUSIC
    init_args:
      array:
        class_path: gcb_torch.CoupledArray
        init_args:
          array: {class_path: gcb_torch.ULA, init_args: {n: 16}}
          learnable: true
      num_sources: 3
      refine: {class_path: gcb_torch.ParabolicRefinement}
  losses: {likelihood: 1.0}
  learning_rate: 0.02
data:
  scenes:
    num_sources: 3
    azimuth: [-60, 60]
    min_separation: 10
    snr_db: [-10, 10]
    num_snapshots: 100
  faults: {coupling: 0.3, gain_db: 1, phase_deg: 10, seed: 0}
  outside: {snr_db: [15, 25], power_spread_db: 10}
  batch_size: 128
  steps_per_epoch: 200
trainer:
  max_epochs: 3
