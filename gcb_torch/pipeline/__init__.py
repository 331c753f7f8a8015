"""From a recording to bearings: front ends, blocks, calibration, checks and plots."""
