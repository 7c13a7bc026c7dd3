"""Rotations in three dimensions, as rotation vectors: the axis times the angle in radians.

The functions agree with scipy's `Rotation`, and take stacks that broadcast. In the f or h of a
`NonlinearModel` they are recorded, with exact derivatives at zero and through a half turn.
"""

from ._nonlinear.rotations import compose, from_quaternion, matrix, rotate, to_quaternion

__all__ = ["compose", "from_quaternion", "matrix", "rotate", "to_quaternion"]

# Pickles name this module, which outlives the private ones, and snapshots know it to be pure.
for _name in __all__:
    globals()[_name].__module__ = __name__
