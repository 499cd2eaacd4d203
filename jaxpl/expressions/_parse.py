"""Read an expression: Python, with R's operators and their precedence, and with any column name."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Container, Iterator
from typing import NamedTuple

from jaxpl._errors import InputError

STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_TOKEN = re.compile(rf"`[^`]*`|{STRING}|(?<![\w)\]`])@\w+|[\w.]+|%in%|%/%|%%|&&|\|\||!=|.", re.DOTALL)
# As words, & and | bind less tightly than comparisons, so that `x > 0 & m` means what it does in R.
_OPERATORS = {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}
_OPERATORS |= {"^": "**", "%in%": " in ", "%%": "%", "%/%": "//"}
_GRAMMAR = {"and", "or", "not", "in", "is", "if", "else", "for", "None", "True", "False"}
_DOTTED_FUNCTIONS = {"is.na": "is_na", "as.numeric": "as_numeric", "as.factor": "factor"}
_ALIAS = re.compile(r"_name[0-9]+_")

# These can give an answer although an argument is missing.
TOLERANT = frozenset(
    ["is_na", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "fillna", "nan_to_num", "combine_first"]
) | {"fmax", "fmin", "ifelse", "where", "logical_and", "logical_or"}


class Expression(NamedTuple):
    name: str  # In a standard spelling.
    tree: ast.expr
    aliases: dict[str, str]  # Identifiers that stand for other names.
    columns: tuple[str, ...]  # Those that it reads, with any name that can only be a mistyped column.
    required: frozenset[str]  # The columns without which its value is unknown.

    @property
    def is_column(self) -> bool:
        return isinstance(self.tree, ast.Name) and bool(self.columns)

    def spelling(self, node: ast.AST) -> str:
        return _ALIAS.sub(lambda alias: self.aliases.get(alias.group(), alias.group()), ast.unparse(node))


def of_column(name: str) -> Expression:
    return Expression(name, ast.Name("_name0_", ast.Load()), {"_name0_": name}, (name,), frozenset([name]))


def _awkward_name(token: str, columns: Container[object]) -> str | None:
    """The column at the start of a word, if Python would not read it as one identifier."""
    pieces = token.split(".")
    for count in range(len(pieces), 0, -1):
        name = ".".join(pieces[:count])
        if name in columns and name not in _GRAMMAR and not re.match(r"\.?[0-9]", name):
            ordinary = name.isidentifier() and unicodedata.is_normalized("NFKC", name) and not keyword.iskeyword(name)
            return None if ordinary else name
    return None


def _is_quoting(node: ast.AST) -> bool:
    """Whether this is Q("name")."""
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and len(node.args) == 1


class _Quoted(ast.NodeTransformer):
    def __init__(self, aliases: dict[str, str]) -> None:
        self._aliases = aliases

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not _is_quoting(node) or not isinstance(node.args[0], ast.Constant):
            return self.generic_visit(node)
        self._aliases[alias := f"_name{len(self._aliases)}_"] = str(node.args[0].value)
        return ast.Name(alias, ast.Load())


def _values(node: ast.AST, required: bool = True) -> Iterator[tuple[str, bool]]:
    """The identifiers that are not called, each with whether the result needs its value."""
    if isinstance(node, ast.Name):
        yield node.id, required
    called = node.func if isinstance(node, ast.Call) else None
    tolerant = isinstance(node, ast.BoolOp) or getattr(called, "id", getattr(called, "attr", "")) in TOLERANT
    for child in ast.iter_child_nodes(node):
        if not (child is called and isinstance(child, ast.Name)):
            yield from _values(child, required and not tolerant)


def _python(tokens: list[str]) -> ast.expr:
    return ast.parse(f"({''.join(tokens)}\n)", mode="eval").body


def parse_expression(text: str, columns: Container[object], known: Container[str]) -> Expression:
    """`known` holds the names of functions and constants, which a column of the same name hides unless called."""
    aliases: dict[str, str] = {}
    written: dict[str, str] = {}
    tokens = []
    for token in _TOKEN.findall(text):
        quoted, variable = token.startswith("`") and len(token) > 1, token.startswith("@") and len(token) > 1
        name = token[1:-1] if quoted else token if variable else _awkward_name(token, columns)
        if name is not None:
            alias = f"_name{len(aliases)}_"
            aliases[alias], written[alias] = name, token if quoted else name
            token = alias + token[len(written[alias]) :]
        tokens.append(token)
    try:
        tree = _python([_OPERATORS.get(token, _DOTTED_FUNCTIONS.get(token, token)) for token in tokens])
    except (SyntaxError, ValueError, RecursionError):
        hint = " To compare, write ==." if re.search(r"[^=!<>]=[^=]", text) else ""
        raise InputError(f"it is not a valid expression.{hint}") from None
    try:
        standard = ast.unparse(_python(["**" if token == "^" else token for token in tokens]))
    except SyntaxError:  # R's own operators stay as they were typed.
        standard = "".join(tokens).strip()
    tree = _Quoted(aliases).visit(tree)
    local = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    local |= {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    local |= {alias for alias, name in written.items() if name.startswith("@")}
    read = [
        (aliases.get(identifier, identifier), required)
        for identifier, required in _values(tree)
        if identifier not in local and (identifier in columns or identifier not in known)
    ]
    return Expression(
        _ALIAS.sub(lambda alias: written.get(alias.group(), alias.group()), standard),
        tree,
        aliases,
        tuple(dict.fromkeys(name for name, _ in read)),
        frozenset(name for name, required in read if required),
    )
