"""Runs every group, or those named: `python -m benchmarks stepping logs`."""

import os
import platform
import sys
from importlib import import_module, metadata

GROUPS = ("stepping", "solving", "learning", "sizes", "logs")


def main(chosen: list[str]) -> int:
    if unknown := set(chosen) - set(GROUPS):
        sys.exit(f"no group {unknown.pop()!r}; choose from {', '.join(GROUPS)}")
    packages = ("numpy", "scipy", "gymnasium", "stable-baselines3", "torch", "quantecon")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(", ".join(f"{name} {metadata.version(name)}" for name in packages))
    missed = 0
    for group in chosen or GROUPS:
        print(f"\n{group}", flush=True)
        for result in import_module(f"benchmarks.{group}").measure():
            print(f"  {result}", flush=True)
            missed += not result.met
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
