"""From a model, data and options to a plan, and running the plan.

Before the run:
    options.py         the options that every call shares
    algorithms.py      the builders by name, and what "auto" stands for
    data.py            the axes and the type of y
    plan.py            `Plan`: all that shapes, types and options decide
    engine.py          `Engine`: the compiled loops for one plan
    system.py          `System`: the model's numbers, packed
    setup.py           `Setup`, which shortcuts may change

The run:
    runner.py          `Runner`: cuts the work into segments, and advances a state over one
    segment.py         `Segment`: some steps of some series
    launcher.py        one call of a kernel, through its wrappers
    failures.py        from a kernel's status to an error
    state.py           the arrays that are carried from call to call
    diffuse.py         their part for a diffuse start, and when that ends
    information.py     their information form
    outputs.py         room for what is stored at each step

Passes:
    forward.py         the filter
    groups.py          series that share one covariance recursion
    backward.py        the smoother
    tape.py            what a forward pass keeps for a backward one
    simulation.py      random draws
"""
