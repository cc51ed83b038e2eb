"""Clear errors for optional dependencies."""

from importlib.util import find_spec

_MODULES = {"train": ("stable_baselines3", "torch"), "cluster": ("distributed",)}


class MissingExtraError(ImportError):
    pass


def require(extra: str) -> None:
    for module in _MODULES[extra]:
        if find_spec(module) is None:
            raise MissingExtraError(
                f"this needs the '{extra}' extra, and {module} is not installed; in a clone of "
                f'twoq-env, run: pip install ".[{extra}]"'
            )
