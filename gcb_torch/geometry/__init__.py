"""Sensor arrays and their responses, grids, and angles."""
