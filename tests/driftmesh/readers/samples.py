"""One small network, which the tests write in many forms and expect back unchanged."""

import numpy as np
import pandas as pd

from fieldserver.projection import local_projection

IDS = ("007", "Järn", "T")
LON = np.array([11.943, 12.035, 12.07])
LAT = np.array([57.646, 57.718, 57.75])
TIMES = pd.date_range("2024-03-13T23:50", periods=5, freq="5min").as_unit("ns")
VALUES = np.array([[0.5, 1234.5, 0], [1.25, np.nan, 2], [-0.75, 3.125, 1], [2, 4, 1], [0, 0.1, 7]])

STATIONS = "id,lat,lon\n007,57.646,11.943\nJärn,57.718,12.035\nT,57.75,12.07\n"
ROWS = ["0.5,1234.5,0", "1.25,,2", "-0.75,3.125,1", "2,4,1", "0,0.1,7"]
ISO = list(TIMES.strftime("%Y-%m-%dT%H:%M:%SZ"))


def wide(stamps=ISO, header="time", rows=ROWS):
    return f"{header},007,Järn,T\n" + "".join(
        f"{stamp},{row}\n" for stamp, row in zip(stamps, rows, strict=True)
    )


def frame():
    return pd.DataFrame(VALUES, TIMES.rename("time"), list(IDS))


def long_frame():
    return frame().reset_index().melt("time", var_name="id")


READINGS = wide()


def assert_clean(readings, times=TIMES):
    order = [readings.stations.ids.index(station) for station in IDS]
    assert len(readings.stations.ids) == len(IDS)
    assert readings.step_seconds == 300
    assert readings.tracks is None
    np.testing.assert_array_equal(readings.times, times.to_numpy())
    np.testing.assert_array_equal(readings.values[:, order], VALUES)
    expected = local_projection(LON, LAT).forward(LON, LAT)
    np.testing.assert_allclose(readings.stations.positions[order], expected, atol=0.2)


def said(result, words):
    return any(words in note for note in result.notes)
