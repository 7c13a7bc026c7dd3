"""Estimating a model's parameters.

`fit` has two searches. A user's function may be noisy, bounded and invalid in places, and gets the
careful one in `black_box/`. A family is smooth and has no bounds, so `batched/` can run a
compiled loop for many series and starts at once.

Three thin layers stand on the second: `orders/` chooses an ARIMA model, `many/` fits tables of
series, and `backtests/` repeats a fit at several points of the past.

    request.py     what `fit` is asked
    history.py     the data of a fit, and what `extend` appends
    criteria.py    AIC, AICc and BIC
    candidates.py  the models that `AutoARIMA` tried
    summary.py     how a result is printed and drawn
    result.py      `FitResult`
    answer.py      what a search gives, and the result made of it
    each.py        groups of series, with progress or on Dask
"""
