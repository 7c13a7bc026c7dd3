"""Recursive least squares, with or without forgetting, in about 1.5 n² multiplications a step.

With F = I and Q = 0 the time update only divides P by λ. What is left is the measurement update of
`srcf_split`, which is made on the state's factor where it lies.
"""
