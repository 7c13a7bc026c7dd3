"""The search for a family: BFGS on exact gradients, for many series and starts at once.

A problem is one series, or all the series of a batch if they share their parameters. The search
runs on free numbers without bounds, which each part maps to its valid parameters.
"""
