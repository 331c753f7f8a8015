"""The kernels for CPUs, compiled by Numba. All but `background` load it."""
