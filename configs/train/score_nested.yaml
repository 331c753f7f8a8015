# A learned score for five to eight sources on a nested line of six sensors.
version: 1
seed_everything: 0
model:
  estimator:
    class_path: gcb_torch.CyclicGCB
    init_args:
      array:
        class_path: gcb_torch.SensorArray
        init_args: {positions: [[0, 0], [0, -0.5], [0, -1], [0, -1.5], [0, -3.5], [0, -5.5]]}
      num_sources: 8
      score: {class_path: gcb_torch.LearnedScore}
      grid: {class_path: gcb_torch.AzimuthGrid, init_args: {start: -60, stop: 60, step: 0.5}}
      refine: {class_path: gcb_torch.ParabolicRefinement}
  losses: {pick: 1.0}
  learning_rate: 0.01
data:
  scenes:
    num_sources: [5, 8]
    min_separation: 6
    snr_db: [0, 15]
    power_spread_db: 3
    num_snapshots: [50, 300]
  outside: {snr_db: [5, 20], power_spread_db: 10}
  batch_size: 128
  steps_per_epoch: 400
  num_train_trials: 40000
  num_validation_trials: 300
  num_test_trials: 1000
trainer:
  max_epochs: 3
  gradient_clip_val: 1
