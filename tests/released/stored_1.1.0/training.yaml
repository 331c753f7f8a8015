# A network before the estimator, a learnable array, and every kind of fault.
version: 1
seed_everything: 0
model:
  preprocess:
    class_path: gcb_torch.CovarianceNetwork
    init_args: {num_sensors: 6, width: 2, depth: 1}
  estimator:
    class_path: gcb_torch.GCB
    init_args:
      array:
        class_path: gcb_torch.CoupledArray
        init_args:
          array: {class_path: gcb_torch.ULA, init_args: {n: 6}}
          learnable: true
      num_sources: 2
      grid: {class_path: gcb_torch.AzimuthGrid, init_args: {start: -90, stop: 90, step: 2}}
      weighting: {class_path: gcb_torch.DiagonalWeighting, init_args: {num_sensors: 6}}
      refine: gcb_torch.ParabolicRefinement
  losses: {huber_angle: 1, likelihood: 1}
  learning_rate: 0.01
  period: 180
data:
  scenes: {num_sources: [1, 2], min_separation: 30, snr_db: [5, 15], coherence: [0, 0.5]}
  faults: {gain_db: 1, phase_deg: 10, position: 0.01, coupling: 0.1, noise_db: 1, seed: 3}
  batch_size: 8
  steps_per_epoch: 2
  num_validation_trials: 8
  num_test_trials: 8
trainer:
  accelerator: cpu
  max_epochs: 1
  enable_progress_bar: false
