"""Sample the posterior of a structural model with NumPyro: a level, a quarterly season and noise.

The filter integrates the states out, so the sampler has only three deviations to find.

python examples/posterior.py [picture.png]
"""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
from numpyro.distributions import HalfNormal
from numpyro.infer import MCMC, NUTS

import sqrtkf
import sqrtkf.jax

numpyro.enable_x64()

# The states are the level and the last three seasonal effects. Four of those sum to a noise.
F = [[1, 0, 0, 0], [0, -1, -1, -1], [0, 1, 0, 0], [0, 0, 1, 0]]
STRUCTURE = {"F": F, "G": np.eye(4, 2), "H": [1, 1, 0, 0]}
TRUTH = {"level": 0.5, "season": 0.2, "noise": 1.0}


def matrices(level, season, noise):
    return STRUCTURE | {"Q": sqrtkf.Factor([level, season]), "R": sqrtkf.Factor(noise)}


true_model = sqrtkf.Model(**matrices(**TRUTH), x0=[20, 3, -1, -4], P0=0)
states, y = sqrtkf.simulate(true_model, 160, rng=1)
y[70:82] = np.nan


def structural():
    deviations = {name: numpyro.sample(name, HalfNormal(2)) for name in TRUTH}
    numpyro.factor("y", sqrtkf.jax.loglik(y, **matrices(**deviations), diffuse=True))


sampler = MCMC(
    NUTS(structural),
    num_warmup=100,
    num_samples=200,
    num_chains=4,
    chain_method="vectorized",  # the chains then run as one batch of the filter
    progress_bar=False,
)
sampler.run(jax.random.key(0))
sampler.print_summary()
draws = {name: np.asarray(values) for name, values in sampler.get_samples().items()}

# A path for each draw carries the doubt about the deviations over to the level.
levels = []
for k in range(0, len(draws["noise"]), 5):
    drawn = sqrtkf.Model(**matrices(**{name: draws[name][k] for name in TRUTH}), diffuse=True)
    levels.append(sqrtkf.sample(drawn, y, draws=1, rng=k)[0, :, 0])
low, high = np.quantile(levels, [0.05, 0.95], axis=0)

_, axes = plt.subplot_mosaic([["y"] * 3, list(TRUTH)], figsize=(9, 6), layout="constrained")
axes["y"].plot(y, ".", color="gray", label="y")
axes["y"].fill_between(range(len(y)), low, high, alpha=0.4, label="90% of the level's posterior")
axes["y"].plot(states[:, 0], "k", linewidth=1, label="true level")
axes["y"].set(xlabel="quarter")
axes["y"].legend()
for name, truth in TRUTH.items():
    axes[name].hist(draws[name], bins=30, density=True, alpha=0.6)
    axes[name].axvline(truth, color="k")
    axes[name].set(xlabel=f"deviation of the {name}", yticks=[])
if sys.argv[1:]:
    plt.savefig(sys.argv[1])
else:
    plt.show()
