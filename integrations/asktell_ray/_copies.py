"""An optimizer's trials in another space: one that the user has changed, or the user's terms."""

import dataclasses
from collections.abc import Callable
from typing import Any

import asktell

from . import _domains
from ._template import Node, Params, Template, equal

_MARK = "with another config"


def _retell(optimizer: asktell.Optimizer, params: Params, old: asktell.Trial) -> None:
    """Give `optimizer` a trial like `old`. One from outside the space shows as stopped."""
    optimizer.enqueue(params)
    trial = optimizer.ask()
    if old.state == "cancelled":
        optimizer.cancel(trial)
    elif old.state in ("complete", "pruned"):
        extras: dict[str, Any] = {"stderr": old.stderr, "constraints": old.constraints}
        extras["reports"] = None if old.is_outside else old.reports  # they may be too long
        is_pruned = old.is_outside or old.state == "pruned"
        optimizer.tell(trial, old.score, pruned=is_pruned, cost=old.cost, **extras)
    else:
        for step, score in {} if old.is_outside else old.reports.items():
            optimizer.report(trial, score, step=step)
        if old.state == "failed":
            optimizer.fail(trial, cost=old.cost)


def failure_rerun(
    space: asktell.Space, template: Template, failed: dict[str, Params], config: Any
) -> str | None:
    """The id of the failed trial that `config` runs again, or None if that is not clear."""
    found = template.recognized(config)
    alike = [key for key, params in failed.items() if _is_same(space, template, params, found)]
    is_clear = config and alike and all(failed[each] == failed[alike[0]] for each in alike)
    return alike[0] if is_clear else None


def _is_same(space: asktell.Space, template: Template, params: Params, ran: Params) -> bool:
    """Whether the params that were recognized in a config, `ran`, agree with a trial's `params`."""
    first, second = (
        template.plain_config({k: _domains.off_the_bounds(space[k], v) for k, v in each.items()})
        for each in (params, params | ran)
    )
    return equal(first, second, roughly=True)


def translated(old: Template, new: Template, trial_id: int | None, params: Params) -> Params:
    """Translate params for `with_space`. A mark puts a trial outside if the new space lacks it.

    Where it can be saved, the mark is the config that ran, so that a later space may take it back.
    """
    mark = params.get(_MARK)
    config = mark if isinstance(mark, dict) else old.plain_config(params)
    try:
        found = new.params(config, strict=False)
        fits = trial_id is None or equal(new.plain_config(found), config, roughly=True)
    except asktell.AskTellError:
        found, fits = new.recognized(config), False
    if mark is True or not params.keys().isdisjoint(reshuffled(old, new)):
        return found | {_MARK: True}
    return found if fits else found | {_MARK: True if old.objects else config}


def reshuffled(old: Template, new: Template) -> list[str]:
    """The choices whose options are known only by their places, and have changed in number."""
    sizes = {node[1]: len(node[2]) for node in new.parameter_nodes() if node[0] == "choice"}
    choices = (node for node in old.parameter_nodes() if node[0] == "choice")
    return [
        name
        for _, name, options in choices
        if sizes.get(name, len(options)) != len(options) and any(map(old.is_nameless, options))
    ]


def fitting(space: asktell.Space, params: Params, *, whole: bool) -> Params | None:
    """The params without a mark, if they are a point of the space or a part of one."""
    params, checker = {k: v for k, v in params.items() if k != _MARK}, asktell.RandomSearch(space)
    try:
        checker.add(params, 0) if whole else checker.enqueue(params)
    except asktell.AskTellError:
        return None
    return params


def in_users_terms(
    space: asktell.Space,
    trials: list[asktell.Trial],
    template: Template,
    build: Callable[[asktell.Space], asktell.Optimizer],
    with_meanings: bool,
) -> asktell.Optimizer:
    """Copy the trials to a new optimizer, with real values in place of indices and quantiles."""
    nodes = {node[1]: node for node in template.parameter_nodes()}
    shown = {name: _shown(template, nodes[name]) for name in space if name in nodes}
    parameters: dict[str, Any] = {}
    for name, parameter in space.items():
        show = shown.setdefault(name, lambda value: value)
        when = {
            parent: [shown.get(parent, int)(each) for each in _listed(wanted)]
            for parent, wanted in (parameter.when or {}).items()
        }
        if name in nodes and nodes[name][0] == "choice":
            options = map(show, range(len(nodes[name][2])))
            is_ordered = isinstance(parameter, asktell.Choice) and parameter.ordered
            parameters[name] = asktell.Choice(options, ordered=is_ordered, when=when)
        elif isinstance(parameter, asktell.Choice):
            parameters[name] = parameter
        else:
            ends = {"low": show(parameter.low), "high": show(parameter.high)}
            parameters[name] = dataclasses.replace(parameter, when=when, **ends)
    copy = build(asktell.Space(parameters, meanings=space.meanings if with_meanings else None))
    for trial in trials:
        _retell(copy, {name: shown[name](v) for name, v in trial.params.items()}, trial)
    return copy


def _listed(wanted: Any) -> Any:
    return wanted if isinstance(wanted, list | tuple | set | frozenset | range) else [wanted]


def _shown(template: Template, node: Node) -> Callable[[Any], Any]:
    if node[0] == "number":
        return (lambda q: _domains.from_quantile(node[2], q)) if node[2] else lambda value: value
    options = [template.option(option) for option in node[2]]
    try:
        return asktell.Choice(options).options.__getitem__
    except asktell.AskTellError:  # some are alike, or differ only in the domains inside them
        return lambda index: f"{index}: {options[index]}"
