"""Rotation kernels for sqrtkf. They know nothing of Kalman filters.

Programs use them through `sqrtkf`; the modules here are for contributors.
"""

import time

IMPORT_BEGAN = time.time()
