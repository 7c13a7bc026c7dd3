"""The kernels that collapse many outputs into as many as there are states.

rotation.py    for any steps
projection.py  quicker, for steps without gaps that share H and the noise
"""
