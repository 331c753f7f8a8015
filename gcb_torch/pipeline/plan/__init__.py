"""All that is settled before the first sample is used: defaults, notes and refusals."""
