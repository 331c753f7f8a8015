"""What describes an array: its positions, gains, manifold and stations, and their tables."""
