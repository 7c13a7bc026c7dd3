"""The E step of `em`: the expected squares and products of the states and noises, as factors.

scatter.py     rotates any number of rows into one small triangle
moments.py     the smoothed means and factors, and their rows
equations.py   the scatter of each of the model's two equations
"""
