"""Many series as people hold them, each with its own name, dates, length and regressors.

Those that one model can hold form a group, which is fitted, forecast and extended as a plain batch.

    tables.py       wide and long frames, dicts and lists, as named series
    calendars.py    the dates of a long table's series
    members.py      each series with its own regressors, or the reason why it cannot be fitted
    groups.py       the groups' fits, and the roster of all series
    forecast.py     their forecasts as one
    extend.py       new steps for them
    result.py       `ManyFits`
    fit.py          `fit`
"""
