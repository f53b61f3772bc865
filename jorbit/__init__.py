"""A differentiable orbit propagator and orbit fitter on JAX.

The public names are listed in `__init__.pyi`. Each loads its module on first use, so the command
line can take charge of Ctrl-C before JAX is imported.
"""

import lazy_loader as _lazy_loader

from jorbit.pickles.earlier import add_former_modules as _add_former_modules

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
# These are attributes too, but `from jorbit import *` should not load them, or Matplotlib.
_SUBMODULES = "constants", "formats", "frames", "plots", "timescales"
__all__ = [name for name in __all__ if name not in _SUBMODULES]

_add_former_modules()
