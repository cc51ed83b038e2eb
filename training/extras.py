"""Clear errors for optional dependencies."""

from importlib.util import find_spec

_MODULES = {"train": ("stable_baselines3", "torch"), "cluster": ("distributed",)}
# Packages that only one feature needs, by the name that pip knows.
_PACKAGES = {"tensorboard": "tensorboard", "sb3-contrib": "sb3_contrib"}


class MissingExtraError(ImportError):
    pass


def require(extra: str) -> None:
    """`extra` is one of this project's extras, or a single optional package."""
    if extra in _PACKAGES and find_spec(_PACKAGES[extra]) is None:
        raise MissingExtraError(
            f"this needs {extra}, which is not installed; run: pip install {extra}"
        )
    for module in () if extra in _PACKAGES else _MODULES[extra]:
        if find_spec(module) is None:
            raise MissingExtraError(
                f"this needs the '{extra}' extra, and {module} is not installed; in a clone of "
                f'twoq-env, run: pip install ".[{extra}]"'
            )
