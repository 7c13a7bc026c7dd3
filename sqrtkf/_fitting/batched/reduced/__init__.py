"""The cost of a family with a reduced form, by the fast array on the differences of y.

route.py   the costs, and what they lack of the likelihood
form.py    the family's polynomials, as a table
series.py  the differences of y and of its regressors
"""
