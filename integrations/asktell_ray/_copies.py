"""An optimizer's trials in another space: one that the user has changed, or the user's terms."""

import dataclasses
import logging
import math
from collections.abc import Callable
from typing import Any

import asktell

from . import _domains
from ._template import Node, Params, Template, equal

logger = logging.getLogger("asktell")
_RERUNS = 3


def _retell(optimizer: asktell.Optimizer, params: Params, old: asktell.Trial, hint: bool) -> int:
    """Give `optimizer` a trial like `old`. A `hint` is never the best."""
    optimizer.enqueue(params)
    trial = optimizer.ask()
    if old.state == "cancelled":
        optimizer.cancel(trial)
    elif old.state in ("complete", "pruned"):
        optimizer.tell(trial, **_told(old, hint))
    else:
        for step, score in old.reports.items():
            optimizer.report(trial, score, step=step)
        if old.state == "failed":
            optimizer.fail(trial, cost=old.cost)
    return trial.id


def _told(old: asktell.Trial, hint: bool) -> dict[str, Any]:
    if old.state == "failed":
        # Other constants may allow fewer steps, and best_step would make a result of the reports.
        return {"score": math.nan, "cost": old.cost}
    extras = {"stderr": old.stderr, "constraints": old.constraints, "cost": old.cost}
    extras["reports"] = None if hint else old.reports
    return {"score": old.score, "pruned": hint or old.state == "pruned", **extras}


def failure_rerun(
    space: asktell.Space, template: Template, failed: dict[str, Params], config: Any
) -> str | None:
    """Of the failed trials by id, the one that `config` runs again."""
    found = template.recognized(config)
    alike = [key for key, params in failed.items() if _is_same(space, template, params, found)]
    is_clear = config and alike and all(failed[each] == failed[alike[0]] for each in alike)
    return alike[0] if is_clear else None


def _is_same(space: asktell.Space, template: Template, params: Params, ran: Params) -> bool:
    """Whether what was recognized in a config that `ran` fits a trial with these params."""
    first, second = (
        template.plain_config({k: _domains.off_the_bounds(space[k], v) for k, v in each.items()})
        for each in (params, params | ran)
    )
    return equal(first, second, roughly=True)


def left_of(budgets: dict[str, Any], ended: list[asktell.Trial]) -> dict[str, Any]:
    """Trials that are carried over spend nothing. A budget that is used up begins again."""
    spent = {"budget": len(ended), "cost_budget": math.fsum(trial.cost or 0 for trial in ended)}
    return {
        name: whole - spent[name] for name, whole in budgets.items() if (whole or 0) > spent[name]
    }


def carry_over(
    old: asktell.Optimizer,
    old_template: Template,
    new: asktell.Optimizer,
    template: Template,
    best_step: bool,
) -> tuple[dict[int, int], list[Params]]:
    """Move the trials that fit the new space; returns new ids by old ones, and points to rerun.

    A result that was got with other constants is only a hint, and the best of those run again.
    """
    ids, dropped, checker = {}, 0, asktell.RandomSearch(new.space)
    # Where points can run out, a hint would use one up for good.
    is_endless = any(isinstance(p, asktell.Float) and not p.step for p in new.space.values())
    takes_hints = is_endless and not best_step  # with which a hint could become the best
    hints = []
    for trial in old.trials:
        config = old_template.plain_config(trial.params)
        try:
            params = template.params(config, strict=False)
            checker.add(params, 0)  # refuses a point that is not whole
        except asktell.AskTellError:
            dropped += 1
            continue
        hint = not equal(template.plain_config(params), config, roughly=True)
        if hint and trial.state == "complete":
            hints.append((trial.score, params))
        if trial.state == "pending" and not hint:
            ids[trial.id] = _retell(new, params, trial, hint)
        elif trial.state not in ("pending", "cancelled") and (takes_hints or not hint):
            ids[trial.id] = new.add(params, **_told(trial, hint)).id
    hints.sort(key=lambda hint: hint[0], reverse="maximize" in (new.direction, new.direction[0]))
    if dropped:
        logger.warning("the space has changed, and %d earlier trials do not fit it", dropped)
    return ids, [params for _, params in hints[:_RERUNS]]


def in_users_terms(
    space: asktell.Space,
    trials: list[asktell.Trial],
    template: Template,
    build: Callable[[asktell.Space], asktell.Optimizer],
    with_meanings: bool,
) -> asktell.Optimizer:
    """With options for their indices, and normal values for their quantiles."""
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
        _retell(copy, {name: shown[name](v) for name, v in trial.params.items()}, trial, False)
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
