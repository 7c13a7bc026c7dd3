"""The search for a user's `build` function, of which nothing is known but its values.

The parameters may be bounded and badly scaled, and the cost noisy or infinite in places. A `box` is
an array (2, k) with the lower bounds above the upper ones.
"""
