"""Keeps peers' results for as long as nothing that they depend on has changed."""

import ast
import hashlib
import inspect
import json
import os
import re
import textwrap
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from types import ModuleType

import numpy as np

FOLDER = Path(os.environ.get("ASKTELL_BENCH_CACHE", Path.home() / ".cache" / "asktell-bench"))
_OUR_CODE = ("tests", "examples")


class Results:
    """Of `function(entrant, *job)`. A changed task, data file or library version starts anew."""

    def __init__(self, function, entrant):
        key = hashlib.sha256(f"{entrant}\n{describe(function)}".encode()).hexdigest()[:16]
        self._path = FOLDER / f"{function.__name__}-{key}.json"
        self._known = json.loads(self._path.read_text()) if self._path.exists() else {}

    def __contains__(self, job):
        return describe(job) in self._known

    def __getitem__(self, job):
        return self._known[describe(job)]

    def __setitem__(self, job, result):
        self._known[describe(job)] = result
        FOLDER.mkdir(parents=True, exist_ok=True)
        (draft := self._path.with_suffix(f".{os.getpid()}")).write_text(json.dumps(self._known))
        draft.replace(self._path)


def describe(value, seen=None):
    """Text that changes with a value, and with all the code and constants that it reaches."""
    seen = set() if seen is None else seen
    if isinstance(value, Path):
        return _contents(value)
    if isinstance(value, np.ndarray):
        return repr(value.tolist())
    if isinstance(value, partial):
        return describe([value.func, value.args, value.keywords], seen)
    if isinstance(value, dict):
        return describe(list(value.items()), seen)
    if isinstance(value, list | tuple):
        return f"[{', '.join(describe(item, seen) for item in value)}]"
    if isinstance(value, ModuleType):
        return _version_of(value.__name__)
    if not callable(value):
        return re.sub(r" at 0x\w+", "", repr(value))
    code = inspect.unwrap(value)
    module, name = getattr(code, "__module__", None) or "", getattr(code, "__name__", "")
    if module.partition(".")[0] not in _OUR_CODE:
        return f"{name} of {_version_of(module)}"
    if code in seen:
        return name
    seen.add(code)
    return _describe_code(code, seen)


def _describe_code(code, seen):
    tree = ast.parse(textwrap.dedent(inspect.getsource(code)))
    names, parts = vars(inspect.getmodule(code)), [ast.unparse(tree)]
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in names:
            parts.append(describe(names[node.id], seen))
        elif isinstance(node, ast.Attribute):
            owner = names.get(getattr(node.value, "id", None))
            if isinstance(owner, ModuleType) and owner.__name__.startswith(_OUR_CODE):
                parts.append(describe(getattr(owner, node.attr), seen))
        elif isinstance(node, ast.Import | ast.ImportFrom):
            parts.append(_version_of(getattr(node, "module", None) or node.names[0].name))
    return "\n".join(parts)


@cache
def _version_of(module):
    """Not that of asktell: peers use only its parameter classes."""
    package = module.partition(".")[0]
    names = [] if package.startswith("asktell") else _distributions().get(package, [])
    return " ".join([package, *sorted({metadata.version(name) for name in names})])


_distributions = cache(metadata.packages_distributions)


@cache
def _contents(path):
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    digest = hashlib.sha256()
    for file in filter(Path.is_file, files):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:16]
