version: 1
trials: 400
seed: 2
dtype: complex128
pairing: greedy
period: 180
misdetection_threshold: 10
bound: uncorrelated
array: {class_path: gcb_torch.ULA, init_args: {n: 6}}
scene:
  angles: [-21, 30]
  separation: 3
  snr_db: 10
  relative_db: [0, -3]
  num_snapshots: 50
  correlated: [0, 1]
  correlation: 0.5
  waveform: constant_modulus
sweep: {key: scene.snr_db, values: [5, 10], label: SNR (dB)}
estimators:
  Stored: {model: weighted.pt}
  Smoothed:
    preprocess: {class_path: gcb_torch.SpatialSmoothing, init_args: {subarray_size: 4}}
    class_path: gcb_torch.RootMUSIC
    init_args:
      array: {class_path: gcb_torch.ULA, init_args: {n: 4}}
report: {metric: source_rmse, source: 1, title: A fixed scene}
