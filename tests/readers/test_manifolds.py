"""Tables of responses: what they say is used, named in a warning, or refused."""

import numpy as np
import pytest

from gcb_torch.readers.tables.manifolds import open_manifold


def table(tmp_path, heading, row):
    """A row for each of two azimuths and two sensors."""
    rows = [row.format(azimuth=azimuth, sensor=sensor) for azimuth in (0, 90) for sensor in (1, 2)]
    (path := tmp_path / "table.csv").write_text("\n".join([heading, *rows]), encoding="utf-8")
    return path


def test_units_may_stand_in_the_cells(tmp_path):
    heading, row = "freq;az;sensor;gain;phase", "433,92 MHz;{azimuth}°;{sensor};{sensor};90 deg"
    manifold = open_manifold(table(tmp_path, heading, row))
    assert manifold.frequencies == pytest.approx([433.92e6])
    assert manifold.responses[0] == pytest.approx(np.array([[1j, 1j], [2j, 2j]]))


@pytest.mark.parametrize(
    ("heading", "message"),
    [("az,sensor,gain_db,temperature", "lacks the phases"), ("az,sensor,phase,pos", "'pos'")],
)
def test_what_is_missing_or_unused_is_named(heading, message, tmp_path):
    with pytest.warns(UserWarning, match="table.csv") as caught:
        open_manifold(table(tmp_path, heading, "{azimuth},{sensor},3,20"))
    assert any(message in str(each.message) for each in caught)


def test_two_columns_of_azimuths_are_refused(tmp_path):
    with pytest.raises(ValueError, match="both look like the azimuths"):
        open_manifold(table(tmp_path, "az_set,az_read,sensor,phase", "{azimuth},5,{sensor},20"))
