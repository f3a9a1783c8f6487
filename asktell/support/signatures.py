"""Lets a dataclass be the one list of a method's keywords, for `help` and for type checkers."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, Concatenate, ParamSpec, TypeVar

Method = TypeVar("Method", bound=Callable[..., Any])
Options = ParamSpec("Options")


def keyword_parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(function).parameters
    return {name: each for name, each in parameters.items() if each.kind is each.KEYWORD_ONLY}


def keywords_from(record: Callable[..., Any]) -> Callable[[Method], Method]:
    """Show the record's keyword-only fields in place of the method's `**keywords`."""

    def decorate(method: Method) -> Method:
        signature = inspect.signature(method)
        *named, _ = signature.parameters.values()
        parameters = [*named, *keyword_parameters(record).values()]
        vars(method)["__signature__"] = signature.replace(parameters=parameters)
        return method

    return decorate


def options_from(
    settings: Callable[Options, Any],
) -> Callable[[Callable[..., None]], Callable[Concatenate[Any, Mapping[str, Any], Options], None]]:
    """`keywords_from` for an optimizer's constructor, which type checkers can follow too."""
    return keywords_from(settings)
