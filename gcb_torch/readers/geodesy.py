"""Latitudes and longitudes as local metres."""

import numpy as np

#: The compass bearing of +x where positions are east, north and up.
EAST = 90.0
_RADIUS, _FLATTENING = 6378137.0, 1 / 298.257223563  # WGS 84


def east_north_up(places: np.ndarray, name: str) -> np.ndarray:
    """From `(N, 3)` latitudes, longitudes (degrees) and heights (m) to metres from their centre.

    East and north lie in the plane that touches the ellipsoid at the centre. Up is the difference
    in height, without the Earth's curvature, so that a level array stays flat.
    """
    if not ((np.abs(places[:, 0]) <= 90) & (np.abs(places[:, 1]) <= 360)).all():
        raise ValueError(
            f"{name}: expected latitudes within ±90 and longitudes within ±360 decimal degrees"
        )
    latitude, longitude = np.radians(places[:, :2].T)
    normals = np.stack(
        [
            np.cos(latitude) * np.cos(longitude),
            np.cos(latitude) * np.sin(longitude),
            np.sin(latitude),
        ],
        axis=1,
    )
    squared_eccentricity = _FLATTENING * (2 - _FLATTENING)
    prime_vertical = _RADIUS / np.sqrt(1 - squared_eccentricity * np.sin(latitude) ** 2)
    points = prime_vertical[:, None] * normals * [1, 1, 1 - squared_eccentricity]
    # The mean of the normals, unlike that of the longitudes, is right across the date line.
    up = normals.mean(axis=0) / np.linalg.norm(normals.mean(axis=0))
    centre = np.arctan2(up[1], up[0])
    east = np.array([-np.sin(centre), np.cos(centre), 0])
    local = np.stack([points @ east, points @ np.cross(up, east), places[:, 2]], axis=1)
    return np.asarray(local - local.mean(axis=0))
