"""The search for a family: BFGS from many starts, for many series at once.

A problem is one series, or all the series of a batch if they share their parameters. The search
runs on free numbers without bounds, which each part maps to its valid parameters. Its cost is the
negative log-likelihood, by the first of three routes that applies and keeps its digits.

    fit.py          `fit` for a family
    solve.py        the search, between the two below
    held.py         fixed parameters
    constants.py    a rough mean or drift, taken out of y
    search.py       the routes in turn, and the ordinary filter's verdict
    checks.py       data that cannot be fitted
    starts.py       where the runs start, and which goes on
    finish.py       from near a minimum to one that the Hessian confirms
    parameters.py   from free numbers to parameters and their covariance
    reduced/        route 1: the fast array on a reduced form, with no Python in the loop
    looped.py       route 2: the ordinary time loops, with no Python in the loop
    exact.py        route 3: the exact gradient, for what is too large to difference
    differenced.py  derivatives for routes 1 and 2
    recording.py    a family's arithmetic as a table, for those two
    bfgs.py         the runs, and what a cost does for them
    staged/         the kernels
"""
