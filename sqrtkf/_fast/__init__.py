"""The fast array of Morf and Kailath (1975), for `loglik(..., algorithm="fast")`.

From a stationary prior, a constant model's covariance falls in each step by P - P+ = L L', where L
has only p columns. With Kr = K Rei, which is also the first L, a hyperbolic Θ gives

    [ Reh  H L ]     [ Reh+  0  ]
    [ Kr   F L ] Θ = [ Kr+   L+ ]        the second block of columns is subtracted

So a step costs p products with F, and P is never formed.

    loglik.py    when it applies, the run, and when its result is kept
    start.py     the first array, and the model as the kernel reads it
    staged.py    the time loop
"""
