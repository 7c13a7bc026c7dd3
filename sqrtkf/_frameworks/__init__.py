"""What `sqrtkf.jax` and `sqrtkf.torch` share. Nothing here imports either framework.

From the outside in:
    reading.py     from what the user gave to a `Call`, with all checks that need no numbers
    evaluation.py  the likelihood and its slopes, once the numbers are known
    rows.py        the members of a `vmap` and their series, as one batch
    call.py        what is known of a call while it is traced

An operand is an argument that came as the framework's arrays, and a constant is any other.
A slope is the gradient of one series' likelihood by one operand.
"""
