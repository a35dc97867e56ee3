"""The datum, against lengths that follow from the WGS 84 ellipsoid itself."""

import math

import numpy as np
import pytest

from canonloc_ros.errors import InputError
from canonloc_ros.sources.geodetic import Datum

RADIUS, ECCENTRICITY_SQUARED = 6378137.0, 6.69437999014e-3


@pytest.mark.parametrize("origin", [(48.2, 11.6), (-33.9, -70.7), (0.0, 179.99995)])
def test_x_is_east_and_y_is_north(origin):
    latitude, step = math.radians(origin[0]), math.radians(1e-4)
    w = math.sqrt(1 - ECCENTRICITY_SQUARED * math.sin(latitude) ** 2)
    east = step * RADIUS / w * math.cos(latitude)
    north = step * RADIUS * (1 - ECCENTRICITY_SQUARED) / w**3
    point = (origin[0] + 1e-4, (origin[1] + 1e-4 + 180) % 360 - 180, 2.5)
    assert Datum(*origin).to_enu(point) == pytest.approx([east, north, 2.5], abs=1e-4)


@pytest.mark.parametrize("dim", [2, 3])
def test_positions_come_back(dim):
    datum = Datum.parse("60.17, 24.94, 31")
    positions = np.random.default_rng(0).uniform(-300, 300, (5, dim))
    np.testing.assert_allclose(datum.to_enu(datum.from_enu(positions)), positions, atol=1e-5)
    assert datum.from_enu([0, 0, 1][:dim]) == pytest.approx([60.17, 24.94, 32][:dim], abs=1e-7)


def test_a_site_at_the_datums_altitude_is_flat():
    datum = Datum(48.2, 11.6, 520)
    level = {"A": (48.2, 11.6, 520), "B": (48.201, 11.6, 520), "C": (48.2, 11.601)}
    assert {len(position) for position in datum.local_anchors(level).values()} == {2}
    assert datum.local_anchors({**level, "D": (48.2, 11.6, 523)})["D"][2] == pytest.approx(3)


@pytest.mark.parametrize("value", ["48.2", [91, 0], [0, math.nan], "a,b", [True, 1], 5, [1] * 4])
def test_a_bad_datum_is_refused(value):
    with pytest.raises(InputError, match="datum must be latitude and longitude"):
        Datum.parse(value)


@pytest.mark.parametrize("point", [(11.6, 48.2), (-48.2, -168.4), (95, 11.6), (math.nan, 11.6)])
def test_a_point_far_from_the_datum_is_refused(point):
    with pytest.raises(InputError, match="not within 100 km of the datum"):
        Datum(48.2, 11.6).to_enu(point)
