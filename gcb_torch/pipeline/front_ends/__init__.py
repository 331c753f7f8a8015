"""The ways from a block of samples to its covariances."""
