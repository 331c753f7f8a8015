# lightning.pytorch==2.6.6
seed_everything: 0
trainer:
  accelerator: cpu
  strategy: auto
  devices: auto
  num_nodes: 1
  precision: null
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: 1
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: 10
  enable_checkpointing: null
  enable_progress_bar: false
  enable_model_summary: null
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: null
  enable_autolog_hparams: true
  model_registry: null
model:
  estimator:
    class_path: gcb_torch.GCB
    init_args:
      array:
        class_path: gcb_torch.CoupledArray
        init_args:
          array:
            class_path: gcb_torch.ULA
            init_args:
              n: 6
              spacing: 0.5
          coupling: null
          learnable: true
      num_sources: 2
      grid:
        class_path: gcb_torch.AzimuthGrid
        init_args:
          start: -90.0
          stop: 90.0
          step: 2.0
      refine:
        class_path: gcb_torch.ParabolicRefinement
      weighting:
        class_path: gcb_torch.DiagonalWeighting
        init_args:
          num_sensors: 6
      backend: auto
  losses:
    huber_angle: 1.0
    rms_angle: 0.0
    spectrum: 0.0
    subspace: 0.0
    likelihood: 1.0
  preprocess:
    class_path: gcb_torch.CovarianceNetwork
    init_args:
      num_sensors: 6
      width: 2
      depth: 1
  learning_rate: 0.01
  period: 180.0
data:
  scenes:
    num_sources:
    - 1
    - 2
    azimuth:
    - -60.0
    - 60.0
    elevation: null
    min_separation: 30.0
    snr_db:
    - 5.0
    - 15.0
    power_spread_db: 0.0
    num_snapshots: 100
    coherence:
    - 0.0
    - 0.5
    in_phase: false
    waveform: gaussian
    distance: null
    speed: null
  faults:
    gain_db: 1.0
    phase_deg: 10.0
    position: 0.01
    coupling: 0.1
    noise_db: 1.0
    noisy_sensors: 0
    excess_noise_db: 20.0
    seed: 3
  batch_size: 8
  steps_per_epoch: 2
  num_train_trials: null
  num_validation_trials: 8
  num_test_trials: 8
  seed: null
  num_workers: 0
output: null
ckpt_path: null
version: 1
optimizer: null
lr_scheduler: null
