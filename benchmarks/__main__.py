"""Runs every group of measurements, or those named: `python -m benchmarks stepping logs`."""

import os
import platform
import sys
from importlib import import_module, metadata

# Each is a module here, whose `measure` yields results.
GROUPS = ("stepping", "solving", "hidden", "families", "learning", "sizes", "logs", "intervals")
JAX_GROUP = "jax_stepping"  # needs a venv of its own, so it runs only if it is named
_PACKAGES = ("numpy", "scipy", "gymnasium", "stable-baselines3", "torch", "quantecon", "jax")


def main(chosen: list[str]) -> int:
    """Print the machine and each result. Return the exit code, which is 1 if a target is missed."""
    for group in chosen:
        if group not in (*GROUPS, JAX_GROUP):
            sys.exit(f"no group {group!r}; choose from {', '.join(GROUPS)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    installed = [each for name in _PACKAGES for each in metadata.distributions(name=name)]
    print(", ".join(f"{each.name} {each.version}" for each in installed))

    all_met = True
    for group in chosen or GROUPS:
        print(f"\n{group}", flush=True)
        for result in import_module(f"benchmarks.{group}").measure():
            print(f"  {result}", flush=True)
            all_met &= result.met
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
