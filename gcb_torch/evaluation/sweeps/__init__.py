"""Monte Carlo sweeps: from a config to stored results, CSV and plots."""
