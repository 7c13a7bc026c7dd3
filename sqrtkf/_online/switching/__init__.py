"""Interacting multiple models (Blom and Bar-Shalom), on an ordinary live filter for each mode.

An update is that of every mode, after which their likelihoods reweigh the probabilities. A
prediction first mixes the modes' states, and is then that of every mode. `filter` and `loglik` run
such a filter over a series.

A call goes one of two ways. If the modes are linear and their compiled calls are at hand, a
**chain** makes them all without returning to Python. It leaves anything unusual `UNREAD`, and
changes nothing. The **plain path** then calls the modes' own methods, which explain what is wrong.

    result.py        `SwitchingResult`
    series.py        the run behind `filter` and `loglik`
    batches.py       how y and the model fall into series
    live.py          `SwitchingFilter`, which chooses the way
    storage.py       its file
    interaction.py   `Interaction`: the modes together, the chains and the plain path
    keywords.py      which mode gets which keywords of a call
    mixer.py         `Mixer`: the probabilities, and the kernels bound to the modes' states
    simulation.py    `simulate`
    model.py         `Switching`
    kind.py          how the public calls meet it, and its options
    staged/          the kernels
"""
