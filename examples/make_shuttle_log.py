"""Prints synthetic_shuttle.csv: made-up arrivals at two hotels, with a morning rush at one."""

import numpy as np

rng = np.random.default_rng(0)
minutes = np.arange(24 * 60)
rush = np.exp(-(((minutes - 8 * 60) / 90) ** 2))
rates = {"Harbour Inn": np.full(len(minutes), 0.08), "Grand Hotel": 0.4 + rush}

rows = []
for hotel, rate in rates.items():
    arrivals = np.repeat(minutes, rng.poisson(rate))
    seconds = 60 * arrivals + rng.integers(60, size=len(arrivals))
    rows += [f"{np.datetime64('2025-06-02T00:00:00') + second},{hotel}" for second in seconds]
print("time,hotel", *sorted(rows), sep="\n")
