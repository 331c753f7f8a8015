"""Methods that fit a power to each grid point by iteration: IAA, SPICE, SBL and CGDP."""
