"""What the readings of a log show about its clock: its unit, and whether it started again."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from canonloc_ros.arrays import Ints
from canonloc_ros.model.readings import Readings
from canonloc_ros.sources.movement import by_link
from canonloc_ros.sources.names import squeeze
from canonloc_ros.sources.tables.cells import epoch_unit
from canonloc_ros.sources.tables.columns import Columns, scaled
from canonloc_ros.sources.tables.times import TimeColumns, runs_like_a_clock

# The least count between two readings of a link for each unit. Radios are polled at up to
# 100 Hz, and seldom more slowly than once in ten seconds.
_TICKS = (("ns", "nano", 1e-9, 2e7), ("us", "micro", 1e-6, 2e4), ("ms", "milli", 1e-3, 10.0))
_FASTEST = 50.0  # m/s; a unit in which ranges change faster than this is not the right one
_COUNTERS = ("", "unnamed0", "index", "idx", "n", "no", "nr", "row", "seq", "sample", "count")
_DATES = (1e9, 4.1e9)  # s since 1970: the years 2001 to 2099


def checked_clock(readings: Readings, time: TimeColumns, rows: Ints | slice) -> Readings:
    """With what is odd about their times mended or said.

    `rows` gives the row of each reading in a wide table, and is a slice for a long one.
    """
    if time.main is None:
        _warn_of_unknown_clock(readings, time.columns, is_wide=not isinstance(rows, slice))
        return readings
    _warn_of_restart(readings, time, rows)
    return _in_seconds(readings, time, rows)


def _in_seconds(readings: Readings, time: TimeColumns, rows: Ints | slice) -> Readings:
    """For times that count the ticks since a board started."""
    if time.main is None or not time.is_bare_count:
        return readings
    counts = time.columns.numbers(time.main)[rows]
    if not len(counts) or _DATES[0] < counts[0] * epoch_unit(counts[0]) < _DATES[1]:
        return readings
    order, same_link = by_link(readings, np.argsort(counts, kind="stable"))
    steps, changes = np.diff(counts[order]), np.abs(np.diff(readings.ranges[order]))
    pairs = same_link & (steps > 0) & np.isfinite(changes)
    if not pairs.any():
        return readings
    step, change = np.median(steps[pairs]), np.median(changes[pairs])
    for unit, prefix, scale, least in _TICKS:
        if step >= least and change <= _FASTEST * step * scale:
            name = time.columns.headings[time.main].name
            time.columns.grid.warn(
                f"the times look like {prefix}seconds, since a link is read every {step:g}, and "
                f"are taken as such; name the column {name}_{unit} or {name}_s to settle it"
            )
            return replace(readings, times=scaled(counts, scale))
    return readings


def _warn_of_restart(readings: Readings, time: TimeColumns, rows: Ints | slice) -> None:
    """After a reboot, a board's times run again over those from before."""
    if not (np.diff(readings.times) < 0).any():
        return
    order, same_link = by_link(readings)
    steps = np.where(same_link, np.diff(readings.times[order]), 0.0)
    forth, back = steps > 0, steps < 0
    # Rows in any other order step back as often as forth, and a late packet by a few steps.
    if 4 * back.sum() < forth.sum() and (far := steps < -10 * np.median(steps[forth])).any():
        line = np.array(time.columns.lines)[rows][order[1:][far].min()]
        document = time.columns.grid.document
        document.warn(
            f"{document.where(line)}: the time jumps back, as after a restart. Rows are read in "
            "order of time, which mixes two runs; split the file here if that is so"
        )


def _warn_of_unknown_clock(readings: Readings, columns: Columns, is_wide: bool) -> None:
    def could_be_time(column: int) -> bool:
        heading = columns.headings[column]
        if heading.hint:
            return heading.hint == "time" and not heading.role
        is_known = is_wide or squeeze(heading.name) in _COUNTERS
        return not is_known and runs_like_a_clock(columns, column)

    column = next(filter(could_be_time, range(len(columns.headings))), None)
    if column is not None and by_link(readings)[1].any():
        name = columns.headings[column].name
        columns.grid.warn(
            "no time column was found, so the network is taken to stand still; if "
            f"{name!r} is the time, give {columns.option} 'time={name}'"
        )
