"""Wraps methods of other packages' classes, each once."""

import copy
import sys
from collections.abc import Callable, Mapping
from functools import wraps
from importlib.machinery import ModuleSpec
from inspect import isfunction
from types import ModuleType
from typing import Any

Method = Callable[..., Any]
Wrapper = Callable[[Method], Method]

_MARK = "_agentops_wrapper"


def wrap_methods(cls: type, wrappers: Mapping[str, Wrapper]) -> None:
    for name, wrapper in wrappers.items():
        method = vars(cls).get(name)
        # `wraps` copies the mark to another library's wrapper, which still calls ours.
        if isfunction(method) and not hasattr(method, _MARK):
            wrapped = wraps(method)(wrapper(method))
            setattr(wrapped, _MARK, True)
            setattr(cls, name, wrapped)


def wrap_subclasses(base: type, wrappers: Mapping[str, Wrapper]) -> None:
    """The class, with all of its subclasses and their mixins, now and to come."""

    def wrap_family(cls: Any) -> None:
        for ancestor in cls.__mro__:
            wrap_methods(ancestor, wrappers)
        for subclass in cls.__subclasses__():
            wrap_family(subclass)

    def on_subclass(cls: type, /, **options: Any) -> None:
        super(base, cls).__init_subclass__(**options)  # type: ignore[arg-type]
        wrap_family(cls)

    base.__init_subclass__ = classmethod(on_subclass)  # type: ignore[assignment,method-assign]
    wrap_family(base)


def when_imported(name: str, patch: Callable[[Any], None]) -> None:
    """Patch a module before its importer gets it, or now if it is loaded."""
    if module := sys.modules.get(name):
        patch(module)
    else:
        sys.meta_path.insert(0, _ImportHook(name, patch))


class _ImportHook:
    def __init__(self, name: str, patch: Callable[[Any], None]) -> None:
        self._name, self._patch = name, patch

    def find_spec(self, name: str, *args: Any) -> ModuleSpec | None:
        if name != self._name:
            return None
        others = (each.find_spec(name, *args) for each in sys.meta_path if each is not self)
        spec: Any = next(filter(None, others), None)
        if spec:
            load, spec.loader = spec.loader.exec_module, copy.copy(spec.loader)

            def load_and_patch(module: ModuleType) -> None:
                load(module)
                self._patch(module)

            spec.loader.exec_module = load_and_patch
        return spec  # type: ignore[no-any-return]
