"""Agents, benchmarks and the `twoq` command.

Each public name is imported when it is first used, so that a command loads only what it needs.
PyTorch loads only to train or open an agent.
"""

import lazy_loader

from training.moved import MOVED
from twoq_env.older_pickles import redirect_old_paths

# The names are listed in __init__.pyi, where editors and type checkers find them too.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

redirect_old_paths(MOVED)
