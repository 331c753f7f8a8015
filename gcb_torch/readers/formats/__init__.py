"""The formats that hold samples or covariances. `opening.py`, one level up, picks among them."""
