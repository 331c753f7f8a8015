"""From files to samples, positions and gains. Nothing here knows of an estimator."""
