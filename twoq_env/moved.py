"""Old import paths that released pickles record, and where those modules are now."""

MOVED = {
    "twoq_env.arrivals": "twoq_env.sampling.arrivals",
    "twoq_env.lanes": "twoq_env.batch",
    "twoq_env.poisson": "twoq_env.sampling.poisson",
    "twoq_env.streams": "twoq_env.sampling.streams",
}
