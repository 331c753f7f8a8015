version: 1
array: {class_path: gcb_torch.UCA, init_args: {n: 6, radius: 0.5}}
dataset: {path: dataset.npz, part: test, validation_share: 0.2, test_share: 0.4, split_seed: 1}
estimators:
  Nominal: gcb_torch.GCB
  Calibrated: {model: calibration.pt}
