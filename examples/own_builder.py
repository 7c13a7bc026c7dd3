"""An algorithm of your own: the extended covariance filter, split into two updates."""

import sqrtkf
from sqrtkf.arrays import C1, C2, Builder, D, Stage


class EsrcfSplit(Builder):
    name = "esrcf_split"
    stages = (
        Stage("measurement", pivots=(C1,), carried=(C2, D)),
        Stage("time", pivots=(C2,), carried=(D,)),
    )
    state_form = 7


model = sqrtkf.Model(F=[[1, 1], [0, 1]], H=[1, 0], Q=[0.1, 0.01], R=1, P0=10)
_, y = sqrtkf.simulate(model, 50, rng=0)
own, built_in = sqrtkf.filter(model, y, algorithm=EsrcfSplit()), sqrtkf.filter(model, y)
print(own, built_in, sqrtkf.inspect_step(model, y, 3, algorithm=EsrcfSplit()), sep="\n")
