"""Wraps methods of other packages' classes, each once."""

from collections.abc import Callable, Mapping
from functools import wraps
from inspect import isfunction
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
