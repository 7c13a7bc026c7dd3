"""Many outputs with independent noises, run as a few in time and memory that are linear in p.

After Jungbacker and Koopman, each step's outputs are collapsed into one for each state. What is
left over is noise that no state explains, and counts in the likelihood alone.
"""
