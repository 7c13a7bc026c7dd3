"""Forecasts from several points of the past, beside what then happened.

windows.py  `backtest`, which fits and forecasts one series or many as a `ManyFits`
table.py    the windows' forecasts as one frame
frame.py    the class of that frame, with its plot
"""
