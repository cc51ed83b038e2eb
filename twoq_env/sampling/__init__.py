"""Draws the arrivals. Seeded episodes are promised, so no draw may change its order or its size.

poisson.py    Draws counts and phases, by inverting their laws through a table
arrivals.py   The sources: steady rates, phases, or a recording
streams.py    Shares one source among a batch of environments
"""
