"""The exact diffuse start, after de Jong.

The state is mean + X δ + root · white, with a flat prior for δ. The array filters it as if δ were
known, while the measurements of δ pile up beside it. δ is folded into the mean and the factor only
once they determine it well, so no single row has to decide anything.
"""
