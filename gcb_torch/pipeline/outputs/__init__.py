"""Plots, and checks on the files that are written."""
