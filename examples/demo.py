"""The Nile's annual flow at Aswan, 1871-1970 (Cobb 1978), filtered by each rotator."""

from statsmodels.datasets import nile

import sqrtkf

flow = nile.load().data["volume"]
model = sqrtkf.Model(F=1, H=1, Q=1469.1, R=15099, x0=0, P0=1e7)
results = {name: sqrtkf.filter(model, flow, rotator=name) for name in sqrtkf.ROTATORS}


def show(label, cells):
    print(f"{label:10}", *(f"{cell:>15}" for cell in cells))


print("Filtered level of the Nile ± one standard deviation, in 10^8 m³. Data: Cobb (1978).\n")
show("year  flow", results)
for t in (0, 1, 2, 27, 28, 29, 42, 99):
    levels = (out.filtered[t] for out in results.values())
    show(f"{1871 + t} {flow[t]:5.0f}", (f"{x.mean[0]:.2f} ± {x.std[0]:5.1f}" for x in levels))
show("loglik", (f"{out.loglik:.4f}" for out in results.values()))
