"""`AutoARIMA`: Hyndman and Khandakar's choice of orders, on the exact likelihood.

seasons.py      the strength of a season, by STL
differences.py  d and D
stepwise.py     the walk through the other orders
scoring.py      the AICc of one candidate, for many series
choice.py       the walks of many series together, and simple models for the rest
fit.py          `fit` for one series
"""
