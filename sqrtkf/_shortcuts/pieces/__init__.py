"""One long series as a batch of pieces, for the sake of the lanes and the cores.

A filter forgets its start. So each piece starts from a guess some steps early, its burn-in, and
stands if it has met the true state, to rounding, where the piece before it ends. If not, it is run
again from there. The cuts depend on the problem alone, so the number of threads changes nothing.
"""
