"""The search in PyTorch: tables, quadratic forms, peaks, the greedy step, and the likelihood."""
