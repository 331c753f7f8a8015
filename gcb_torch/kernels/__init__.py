"""Compiled code. `jobs.py` is the table of what it does, and the only way in."""
