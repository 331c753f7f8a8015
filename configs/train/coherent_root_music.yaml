# A baseline for `coherent`, with its trials, network, loss and steps: root-MUSIC reads the angles.
version: 1
seed_everything: 0
model:
  preprocess: {class_path: gcb_torch.CovarianceNetwork, init_args: {num_sensors: 8}}
  estimator:
    class_path: gcb_torch.RootMUSIC
    init_args:
      array: {class_path: gcb_torch.ULA, init_args: {n: 8}}
      num_sources: 5
  losses: {subspace: 1.0}
  learning_rate: 0.006
  period: 180
data:
  scenes:
    num_sources: 5
    azimuth: [-90, 90]
    min_separation: 15
    snr_db: 20
    num_snapshots: 100
    coherence: 1
    in_phase: true
  batch_size: 256
  steps_per_epoch: 600
trainer:
  max_epochs: 5
