"""Models in continuous time, which become a `Model` once the intervals are known.

times.py     from time stamps to intervals
steps.py     `transitions`: F, the factor of Q, and c for each interval
model.py     `ContinuousModel`
series.py    `discretize`, and the Taylor series: all that does not depend on the interval
staged.py    the kernel that sums the series for an interval
"""
