# A learned score for sources beside a lobe of clutter, which lies somewhere else in each trial.
version: 1
seed_everything: 0
model:
  estimator:
    class_path: gcb_torch.CyclicGCB
    init_args:
      array: {class_path: gcb_torch.ULA, init_args: {n: 12}}
      num_sources: 3
      score: {class_path: gcb_torch.LearnedScore}
      # The score sees only the grid, and would take a lobe that its edge cuts off for a source.
      grid: {class_path: gcb_torch.AzimuthGrid, init_args: {start: -90, stop: 90, step: 0.5}}
      refine: {class_path: gcb_torch.ParabolicRefinement}
  losses: {pick: 1.0}
  learning_rate: 0.01
data:
  scenes:
    num_sources: [1, 3]
    min_separation: 4
    snr_db: [-5, 5]
    power_spread_db: 3
    num_snapshots: [30, 100]
    noise_field_db: [0, 10]
    noise_azimuth: [-55, 55]
    noise_width: [13, 60]
    noise_lobe: true
  outside: {snr_db: [0, 10], power_spread_db: 10}
  batch_size: 128
  steps_per_epoch: 350
  num_train_trials: 40000
  num_validation_trials: 300
  num_test_trials: 1000
trainer:
  max_epochs: 3
  gradient_clip_val: 1
