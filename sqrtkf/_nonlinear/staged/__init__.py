"""The nonlinear step inside the time loop.

description.py  what the loop is compiled for, and its arguments
phase.py        the measurement update and the time update
error_state.py  the state's rotations in a measurement update
linearised.py   f or h as the terms that those updates take
unscented.py    the sigma points, and their moments
function.py     the value and the Jacobian of f or h
table.py        a program as data, for a sensor whose size varies
doubts.py       tests of an exact Jacobian
mending.py      what printed code does when one fails
python_call.py  the call back to Python
manifold.py     ⊞ and ⊟, for angles and rotations
quaternions.py  the formulas of rotations, which `so3` shares
irregular.py    weights for a direction that is not special
"""

from sqrtkf_kernels.staging import sources

from . import phase  # noqa: F401  (it imports all the others, and only those are watched)

sources.watch(__name__)
