"""From the text of an expression to a tree with only allowed nodes. Nothing here runs the text."""

import ast
import keyword
import re
import warnings
from typing import NamedTuple, NoReturn

from ..errors import AskTellValueError

MAX_CHARACTERS, MAX_DEPTH = 5000, 200
_WORDS = {"and", "or", "not", "in", "is", "None", "True", "False"}
_TOKENS = re.compile(
    r"""
      '(?:[^'\\]|\\.)*' | "(?:[^"\\]|\\.)*"     # text, which stays as it is
    | `(?P<quoted>(?:[^`]|``)*)`
    | (?<![\w.])(?P<plain>[^\W\d]\w*)
    | (?P<stray>[#`])
    | (?P<space>\s)
    """,
    re.VERBOSE | re.DOTALL,
)
_ALLOWED = (
    *(ast.BoolOp, ast.And, ast.Or, ast.UnaryOp, ast.Not, ast.USub, ast.UAdd),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.Compare, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
    *(ast.In, ast.NotIn, ast.Is, ast.IsNot),
    *(ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple, ast.Set),
)
_BACKTICKS = "a name that is not an identifier goes in `backticks`"
_REFUSALS = {
    ast.Call: "has a function call; only arithmetic and comparisons are allowed",
    ast.Attribute: f"has an attribute; {_BACKTICKS}",
    ast.Subscript: f"has an index; {_BACKTICKS}",
    ast.BitXor: "has the operator ^; a power is **",
    ast.BitAnd: "has the operator &; write 'and'",
    ast.BitOr: "has the operator |; write 'or'",
    ast.Invert: "has the operator ~; write 'not'",
}


class Source(NamedTuple):
    text: str
    role: str = "the requirement"  # what errors call it

    def refuse(self, problem: str) -> NoReturn:
        shown = self.text if len(self.text) <= 120 else f"{self.text[:117]}..."
        raise AskTellValueError(f"{self.role} {shown!r} {problem}") from None


def parse(source: Source) -> tuple[ast.expr, tuple[str, ...]]:
    """The tree, and the parameter names in it."""
    if len(source.text) > MAX_CHARACTERS:
        source.refuse(f"is too long: the limit is {MAX_CHARACTERS} characters")
    code, names = _with_stand_ins(source)
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(code.strip(), mode="eval").body
    except (MemoryError, RecursionError):
        source.refuse("is nested too deeply")
    except (SyntaxError, ValueError) as error:
        source.refuse(f"is not a valid expression: {_cause(error, code, names)}")
    _check_nodes(source, tree, names)
    return tree, tuple(names.values())


def parse_arithmetic(source: Source) -> tuple[ast.expr, tuple[str, ...]]:
    """As `parse`, for text that must come to a number."""
    tree, names = parse(source)
    match tree:
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(ast.Not()) | ast.Constant(bool()):
            source.refuse("is true or false, where a number belongs")
        case ast.List() | ast.Tuple() | ast.Set() | ast.Constant(str() | None):
            source.refuse("is not a number, or arithmetic on the parameters")
    return tree, names


def _with_stand_ins(source: Source) -> tuple[str, dict[str, str]]:
    """Replace each name with a stand-in, and return the code and the names by stand-in.

    Python would refuse the name `lambda`, and change the letters of some others.
    """
    stand_ins: dict[str, str] = {}

    def replace(token: re.Match[str]) -> str:
        if token["stray"]:
            source.refuse(f"has a stray {token['stray']}; {_BACKTICKS}")
        name = token["plain"] if token["quoted"] is None else token["quoted"].replace("``", "`")
        if name is None or token["plain"] in _WORDS:
            return " " if token["space"] else token[0]
        return f" {stand_ins.setdefault(name, f'_{len(stand_ins)}')} "

    code = _TOKENS.sub(replace, source.text)
    return code, {stand_in: name for name, stand_in in stand_ins.items()}


def _cause(error: Exception, code: str, names: dict[str, str]) -> str:
    if re.search(r"(?<![<>=!])=(?!=)", code):
        return "compare with ==, <= or >="
    if words := [name for name in names.values() if keyword.iskeyword(name) and name != "lambda"]:
        return f"{words[0]!r} is not allowed"
    return f"{getattr(error, 'msg', error)}; {_BACKTICKS}"


def _check_nodes(source: Source, tree: ast.expr, names: dict[str, str]) -> None:
    """Refuse nodes that are not allowed, and put the real names back in place of stand-ins."""
    waiting: list[tuple[ast.AST, int]] = [(tree, 0)]
    while waiting:
        node, depth = waiting.pop()
        if depth > MAX_DEPTH:
            source.refuse(f"is nested too deeply: the limit is {MAX_DEPTH} operations")
        if not isinstance(node, _ALLOWED):
            usual = f"has a {type(node).__name__} expression, which is not allowed"
            source.refuse(_REFUSALS.get(type(node), usual))
        if isinstance(node, ast.Constant) and not isinstance(node.value, int | float | str | None):
            source.refuse(f"has {node.value!r:.40}, which is not a real number, text or None")
        if isinstance(node, ast.Name):
            if node.id not in names:
                source.refuse(f"has the unreadable name {node.id!r}; {_BACKTICKS}")
            node.id = names[node.id]
        waiting += [(child, depth + 1) for child in ast.iter_child_nodes(node)]
