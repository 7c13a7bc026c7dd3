"""Rotation kernels for sqrtkf. They know nothing of Kalman filters.

Programs use them through `sqrtkf`; the modules here are for contributors.
"""

import time

IMPORT_BEGAN = time.time()
"""A source file that has changed since then may not hold the code that is running."""
