"""Recursive least squares: the coefficients are a state that never moves."""

import numpy as np

import sqrtkf

rng = np.random.default_rng(0)
X = np.vander(rng.uniform(0, 10, 200), 4, increasing=True)
y = X @ [2, -1, 0.5, 0.03] + rng.normal(0, 0.1, len(X))

model = sqrtkf.Model(F=np.eye(4), H=X[:, None, :], Q=0, R=0.1**2, diffuse=True)
out = sqrtkf.filter(model, y)

for count in (3, 4, 20, 200):
    estimate = out.filtered[count - 1]
    print(f"after {count:3} rows: {estimate}")

batch_solution = np.linalg.lstsq(X, y, rcond=None)[0]
print("all rows at once:", batch_solution)
