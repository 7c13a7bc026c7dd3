"""Whether dates are evenly spaced."""

import numpy as np
import pandas as pd
import pytest

from sqrtkf._estimates.regularity import irregularity

MONTHS = pd.date_range("2010-01-01", periods=72, freq="MS")
DAYS = pd.date_range("2023-01-02", periods=800)
WEEKDAYS = DAYS[DAYS.day_of_week < 5]
TRADING_DAYS = WEEKDAYS.drop(pd.to_datetime(["2023-04-07", "2023-04-10", "2023-12-25"]))
HOURS = pd.date_range("2024-03-18", periods=24 * 28, freq="h", tz="Europe/Berlin")
WAITS = np.random.default_rng(0).normal(size=200) ** 2
OFFICE_HOURS = HOURS[(HOURS.hour >= 9) & (HOURS.hour < 17) & (HOURS.day_of_week < 5)]


@pytest.mark.parametrize(
    ("index", "periods", "words"),
    [
        (MONTHS.delete([30, 31, 55]), [12], "no row for 2012-07-01, between 2012-06-01 and"),
        (MONTHS.delete(1), [], "no row for 2010-02-01,"),
        (MONTHS[MONTHS.month != 8], [12], "no row for 2010-08-01,"),
        ((MONTHS + pd.offsets.MonthEnd()).delete(2), [12], "no row for 2010-03-31,"),
        (MONTHS.to_period("M").delete(70), [12], "no row for 2015-11,"),
        (MONTHS.strftime("%Y-%m-%d").delete(5), [12], "no row for 2010-06-01,"),
        (pd.Index(DAYS.date).delete(9), [7], "no row for 2023-01-11,"),
        (DAYS[::7].delete(3), [52.18], "no row for 2023-01-23,"),
        (DAYS.delete(range(7, 14)), [7], "no row for 2023-01-09,"),
        (WEEKDAYS, [30.4], "no row for 2023-01-07,"),
        (pd.Index([*map(pd.Timestamp.isoformat, HOURS[::-1])]), [24], "out of order"),
        (pd.date_range("1659", periods=80, freq="MS", unit="s").delete(4), [12], "for 1659-05-01,"),
        (WEEKDAYS, [7], "no row for 2023-01-07,"),
        (TRADING_DAYS, [5], "no row for 2023-04-07,"),
        (HOURS.delete(400), [24], "no row for 2024-04-03 17:00"),
        (OFFICE_HOURS, [24], "no row for 2024-03-18 17:00"),
        (HOURS[:5].append(HOURS[-1:]), [24], "no row for 2024-03-18 05:00"),
        (MONTHS.insert(3, pd.Timestamp("2010-03-02")), [12], "2010-03-02 too soon"),
        (MONTHS[:60].append(MONTHS[57:]), [12], "2014-10-01 twice"),
        (MONTHS[::-1], [], "2015-11-01 comes after 2015-12-01; sort"),
        (MONTHS.insert(4, pd.NaT), [], "row 4 of y has no date"),
    ],
)
def test_uneven_dates_are_named(index, periods, words):
    assert words in irregularity(index, periods)


@pytest.mark.parametrize(
    ("index", "periods"),
    [
        (MONTHS, [12]),
        (MONTHS[::3].to_period("Q"), [4]),
        (MONTHS + pd.offsets.BMonthEnd(), [12]),
        (MONTHS[(MONTHS.month < 7) | (MONTHS.month > 8)], [10]),
        (pd.date_range("2010-01-01", periods=72, freq="SMS"), [24]),
        (TRADING_DAYS, []),
        (WEEKDAYS, [5, 21]),
        (DAYS[DAYS.day_of_week < 6], [6]),
        (DAYS.drop(pd.Timestamp("2024-02-29")), [365]),
        (DAYS.tz_localize("America/New_York"), [7]),
        (HOURS, [24, 168]),
        (HOURS[HOURS.day_of_week < 5], [24]),
        (OFFICE_HOURS, [8, 40]),
        (
            DAYS[0] + pd.to_timedelta(WAITS.cumsum(), unit="h"),
            [],
        ),
        (pd.Index([3, 1, 2, 9]), [2]),
        (pd.Index([*"badc"]), [2]),
    ],
)
def test_rows_that_are_even_or_rightly_uneven(index, periods):
    assert irregularity(index, periods) is None
