"""Prints synthetic_gpu.csv: an hour of made-up requests to two models, one of them in bursts."""

import numpy as np

rng = np.random.default_rng(0)
seconds = np.arange(3600)
in_burst = (rng.random(len(seconds) // 20) < 0.2).repeat(20)
rates = {"code": np.where(in_burst, 1.0, 0.1), "chat": np.full(len(seconds), 0.8)}

rows = []
for model, rate in rates.items():
    arrivals = np.repeat(seconds, rng.poisson(rate))
    milliseconds = 1000 * arrivals + rng.integers(1000, size=len(arrivals))
    rows += [f"{np.datetime64('2025-06-02T14:00:00.000') + each},{model}" for each in milliseconds]
print("time,model", *sorted(rows), sep="\n")
