"""The kernels for GPUs, compiled by Triton. All but `trial` load it."""
