"""A release's answers stay, unless the changelog lists them as corrected."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
from released import answers

RECORD = json.loads((Path(__file__).parent / "answers_1.1.0.json").read_text())
# By reason, the keys that are no longer compared in each case, or in all ("*").
CORRECTED = [
    keys
    for path in Path(__file__).parent.glob("corrected*.json")
    for keys in json.loads(path.read_text()).values()
]
cases = functools.cache(answers.cases)


def tolerance(key):
    """What single precision and another processor's order of summing may change."""
    if key in ("angles", "azimuth_deg", "elevation_deg", "bearing_deg"):
        return {"rtol": 0, "atol": 2e-3}
    if key == "frequency_hz":
        return {"rtol": 0, "atol": 2}
    return {"rtol": 2e-3, "atol": 2e-3 if key in ("snr_db", "slope") else 0}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", RECORD)
def test_the_answer_is_the_released_one(name):
    now = cases()[name]()
    corrected = {key for each in CORRECTED for key in (*each.get(name, ()), *each.get("*", ()))}
    for key, values in RECORD[name].items():
        if key not in corrected:
            np.testing.assert_allclose(now[key], values, err_msg=key, **tolerance(key))
