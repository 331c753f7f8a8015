# Makes `LearnedScore.pretrained()`, from simulated scenes alone. Each step trains on a part of the
# line, of 6 to 20 sensors. It takes about 18 minutes on one core.
version: 1
seed_everything: 0
model:
  estimator:
    class_path: gcb_torch.CyclicGCB
    init_args:
      array: {class_path: gcb_torch.ULA, init_args: {n: 20}}
      num_sources: 5
      score:
        class_path: gcb_torch.LearnedScore
        init_args: {width: 24, depth: 8, min_confidence: 0.2, line_sizes: [6, 20]}
      grid: {class_path: gcb_torch.AzimuthGrid, init_args: {start: -60, stop: 60, step: 0.5}}
      refine: {class_path: gcb_torch.ParabolicRefinement}
  own_loss: {class_path: gcb_torch.training.lines.AnyLineLoss}
  baselines: {}
  learning_rate: 0.006
data:
  class_path: gcb_torch.training.lines.MixtureDataModule
  init_args:
    # Each trial takes one choice from each factor. `{}` changes nothing.
    factors:
      - - {num_sources: [0, 5], min_separation: 2}
        - {num_sources: [1, 5], min_separation: 2}
        - {num_sources: [1, 4], min_separation: 4}
        - {num_sources: [1, 5], min_separation: 2, azimuth: [-25, 25]}
      - - {snr_db: [-15, 0], power_spread_db: 3}
        - {snr_db: [-12, 8], power_spread_db: 4}
        - {snr_db: [-6, 8], power_spread_db: 10}
        - {snr_db: [-2, 20], power_spread_db: 10}
        - {snr_db: [8, 25], power_spread_db: 20}
        - {snr_db: [5, 40], power_spread_db: 3}
      - - {num_snapshots: [1, 6]}
        - {num_snapshots: [8, 40]}
        - {num_snapshots: [20, 60]}
        - {num_snapshots: [30, 100]}
        - {num_snapshots: [50, 200]}
        - {num_snapshots: [100, 1000]}
      - [{}, {}, {}, {coherence: [0, 1]}, {coherence: [0.95, 1]}, {coherence: 1}]
      - - {}
        - {}
        - {}
        - {}
        - {}
        - {noise_field_db: [0, 12], noise_azimuth: [-55, 55], noise_width: 25}
        - {noise_field_db: [0, 12], noise_azimuth: [-55, 55], noise_width: 40}
        - {noise_field_db: [0, 12], noise_azimuth: [-55, 55], noise_width: 70}
      - - {}
        - {}
        - {gain_db: 0.5, phase_deg: 5}
        - {gain_db: 0.5, phase_deg: 5, noise_db: 0.3}
        - {gain_db: 1, phase_deg: 8, noise_db: 0.5, coupling: 0.05}
    batch_size: 128
    steps_per_epoch: 4000
    num_train_trials: 200000
    num_validation_trials: 500
trainer:
  max_epochs: 4
  gradient_clip_val: 1
