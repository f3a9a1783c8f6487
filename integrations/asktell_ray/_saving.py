"""A searcher's state, as the metadata of an asktell checkpoint. docs/state.md describes it."""

from typing import Any

import asktell

from ._template import Template

KEY = "asktell_ray"
VERSION = 1


def write(
    path: str, optimizer: asktell.Optimizer | None, template: Template | None, state: dict[str, Any]
) -> None:
    carrier = optimizer or asktell.RandomSearch({})
    carrier.metadata[KEY] = state | {
        "version": VERSION,
        "release": asktell.__version__,
        "template": optimizer and template and template.tree,
        "labels": template.labels() if template else [],
        "objects": len(template.objects) if template else 0,
    }
    carrier.save(path)


def read(path: str, template: Template | None) -> tuple[asktell.Optimizer, dict[str, Any]] | None:
    """Load a searcher's optimizer and state, or None if it was saved before it had a space."""
    optimizer = asktell.load(path)
    state = optimizer.metadata.get(KEY)
    if state is None:
        problem = "it is an optimizer's checkpoint, not a searcher's"
    elif state["version"] > VERSION:
        problem = (
            f"its version {state['version']} is newer than this release; upgrade asktell to "
            f"{state.get('release', 'the next release')} or later"
        )
    elif state["template"] is None:
        return None
    elif state["objects"] and not (template and template.objects):
        problem = "its space holds objects that JSON cannot; give this searcher that space"
    else:
        return optimizer, state
    raise asktell.AskTellValueError(f"cannot restore {path}: {problem}")
