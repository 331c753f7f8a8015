"""The stages that turn samples into answers. `flow.py` has their order."""
