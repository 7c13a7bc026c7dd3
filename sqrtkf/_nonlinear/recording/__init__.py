"""Turns a user's NumPy function into a program that can be compiled and differentiated.

A recording stands for the function only while it provably does the same. `recorder` checks it
against the function, and `snapshot` tells whether anything that the function reads has changed.
"""
