"""Many series as people hold them, each with its own name, dates, length and regressors.

Those that one model can hold form a group, which is fitted, forecast and extended as a plain batch.

    named.py        one series
    calendars.py    the dates of a long table's series
    frames.py       the series of a wide or long frame
    tables.py       those of any container
    members.py      each series with its own regressors, or the reason why it cannot be fitted
    groups.py       the groups' fits, and the roster of all series
    forecast.py     their forecasts as one
    extend.py       new steps for them
    result.py       `ManyFits`
    fit.py          `fit`
"""
