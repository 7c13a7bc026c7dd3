"""Fit, smooth, forecast and plot the Nile's annual flow (Cobb 1978).

python examples/nile.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
from statsmodels.datasets import nile

import sqrtkf

flow = nile.load().data.astype(int).set_index("year")["volume"]


def local_level(variances):
    return sqrtkf.Model(F=1, H=1, R=variances[0], Q=variances[1], diffuse=True)


found = sqrtkf.fit(local_level, flow, start=(1e4, 1e3), names=["R", "Q"])
print(found)

out = sqrtkf.smooth(found.model, flow)
ahead = sqrtkf.forecast(found.model, out.next_state, 10)
print(ahead.to_frame().head(3))

axes = out.plot()
ahead.plot(ax=axes)
axes.plot(flow, "k.", markersize=3)
axes.set(xlabel="year", ylabel="flow, 10⁸ m³")
if sys.argv[1:]:
    plt.savefig(sys.argv[1])
else:
    plt.show()
