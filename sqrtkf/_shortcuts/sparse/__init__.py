"""A model with few entries in F, G and H, such as a seasonal one, in about n² operations a step.

Plane rotations clear only the entries that the array has, in an order that makes few new ones.
"""
