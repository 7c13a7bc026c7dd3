"""The likelihood of a dense constant model in observer Hessenberg form (Van Dooren and Verhaegen).

In a suitable orthonormal basis of the states, row i of [H; F] is zero beyond column i. So is that
of [H; F] Ph, and the rotations then take about half the work. The likelihood is the same in any
basis, and no other result takes this shortcut.
"""
