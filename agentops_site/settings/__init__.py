import importlib
import pkgutil

from .base import *  # noqa: F403

for _module in sorted(module.name for module in pkgutil.iter_modules(__path__)):  # noqa: F405
    if _module.startswith("part_"):
        _part = importlib.import_module(f"{__name__}.{_module}")
        globals().update({name: value for name, value in vars(_part).items() if name.isupper()})
