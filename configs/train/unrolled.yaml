# Learns the step sizes, damping and selection of a shallow likelihood search. A beam is 7.2° wide
# at broadside, so the closest pairs are a third of one apart.
version: 1
seed_everything: 0
model:
  estimator:
    class_path: gcb_torch.Bartlett
    init_args:
      array: {class_path: gcb_torch.ULA, init_args: {n: 16}}
      num_sources: 3
      grid: {class_path: gcb_torch.AzimuthGrid, init_args: {start: -90, stop: 90, step: 0.5}}
      refine:
        class_path: gcb_torch.UnrolledLikelihood
        init_args: {num_sources: 3, steps: 0, final_steps: 2}
  losses: {rms_angle: 1.0}
  learning_rate: 0.05
data:
  scenes:
    num_sources: 3
    azimuth: [-30, 30]
    min_separation: 2.4
    snr_db: [0, 20]
    power_spread_db: 3
    num_snapshots: 100
  outside: {power_spread_db: 10}
  batch_size: 128
  steps_per_epoch: 100
trainer:
  max_epochs: 2
  gradient_clip_val: 0.1
