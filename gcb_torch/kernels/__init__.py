"""Compiled CPU code. `jobs.py` is the table of what it does, and the only way in.

`jobs`, `pytorch`, `runtime` and `background` are plain Python. All other modules load Numba.
"""
