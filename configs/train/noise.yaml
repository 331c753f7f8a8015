# Learns the covariance of noise from a sector, from recordings that always hold sources too.
version: 1
seed_everything: 0
model:
  estimator:
    class_path: gcb_torch.GCB
    init_args:
      array: {class_path: gcb_torch.ULA, init_args: {n: 12}}
      num_sources: 2
      weighting: {class_path: gcb_torch.NoiseWeighting, init_args: {num_sensors: 12}}
      refine: {class_path: gcb_torch.LikelihoodRefinement}
  losses: {likelihood: 1.0}
  learning_rate: 0.05
data:
  scenes:
    num_sources: 2
    azimuth: [-60, 60]
    min_separation: 10
    snr_db: [3, 9]
    power_spread_db: 2
    num_snapshots: 100
    noise_field_db: 10
    noise_azimuth: 5
    noise_width: 30
  outside: {snr_db: [-5, 1]}
  batch_size: 128
  steps_per_epoch: 100
trainer:
  max_epochs: 5
