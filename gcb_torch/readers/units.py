"""The units that files may name, each as a multiple of the metre, the degree or the hertz."""

import math

METRES = {
    **{
        prefix + stem: scale
        for prefix, scale in (("", 1.0), ("centi", 1e-2), ("milli", 1e-3), ("kilo", 1e3))
        for stem in ("metre", "metres", "meter", "meters")
    },
    **{"m": 1.0, "cm": 1e-2, "mm": 1e-3, "km": 1e3, "ft": 0.3048, "feet": 0.3048},
    **{"inch": 0.0254, "inches": 0.0254, "um": 1e-6, "µm": 1e-6, "μm": 1e-6},
}
DEGREES = {
    **dict.fromkeys(("deg", "degree", "degrees", "°"), 1.0),
    **dict.fromkeys(("rad", "radian", "radians"), 180 / math.pi),
}
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
