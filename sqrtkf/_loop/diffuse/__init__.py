"""The exact diffuse start: de Jong's augmented filter, in square-root information form.

The prior is flat in d directions, the columns of Φ. Their coefficients δ have the variance κ I, for
κ → ∞. With X = Φ at the start, the augmented state is

    x = mean + X δ + Ph z            z is white noise

The ordinary filter runs as if δ were known, and updates the columns of X as means whose data is
zero. Each measurement thus gives a row of a generalised least-squares (GLS) problem for δ, and the
rows are rotated into a triangle:

    Reh⁻¹ [H X, -e] [δ; 1] = white noise       becomes       [T b; 0 r]
    estimate of δ = -T⁻¹ b                     covariance = T⁻¹ T⁻¹'

Outputs are read with δ at that estimate. Only once it is well determined, or at the end, is the
state collapsed to an ordinary one, so no single row has to decide anything:

    mean ← mean - X T⁻¹ b       Ph ← [Ph, X T⁻¹]       deviance += r² + log det T'T

If T lacks rank, the directions in its null space stay flat, and the phase goes on with those. A
measurement without noise is a constraint, which eliminates one component of δ exactly.

Terms:

    flat directions   Φ, which F alone moves on: Φ+ = F Φ. Durbin and Koopman's P∞ is Φ Φ'.
    loadings          X, which the gain moves too: X+ = (F - Kp H) X
    seen              of a direction: outside the null space of the rows H Φ so far
    term size         Σ |a_k b_k|, of a sum Σ a_k b_k. Its rounding error is about ε times that.
    residue           what rounding leaves of a sum that should be zero
    deviance          whitened squares + log det of their covariance; see `log_density`

Files, each of which uses only those below it:

    phase.py          one step, from the prediction to the next state
    innovations.py    standardised innovations and gains
    array.py          the pre-array with its columns for δ: measuring, constraining, collapsing
    collapse_rule.py  when to collapse
    augmented.py      what is carried from step to step: Φ, X and the triangles
    gls.py            the estimate of δ, from the triangles
    rank.py           rank-revealing QR, which tells the seen directions from the flat
    updated_qr.py     a triangle that takes one row at a time
    rounding.py       a bound on the rounding error of Φ
    conditioning.py   keeps the columns of Φ independent and in range
    balancing.py      scales under which states of different units can be compared
    flat.py           products and rotations that leave zeros in the place of residue
    layout.py         how the state is stored between calls
"""
