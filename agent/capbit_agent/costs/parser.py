"""Reads a formula into a graph. The text is never run as Python.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}       a number may also touch a name or "(": 40x
signed  = ("+" | "-") signed | atom ["^" signed | superscript]
atom    = number | name | function "(" sum ")" | "(" sum ")"
"""

import math
import re
from typing import NamedTuple, NoReturn

from capbit_agent.costs.graph import ZERO, Graph, Node
from capbit_common.errors import ConfigError
from capbit_common.limits import MAX_FORMULA_DEPTH, MAX_RESOURCES

_FUNCTIONS = ("exp", "log", "ln", "sqrt")
_RAISED_DIGITS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LOWERED = str.maketrans(_RAISED_DIGITS + "⁺⁻", "0123456789+-")
_SPELLINGS = {"**": "^", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/", "−": "-", "–": "-"}
_TOKEN = re.compile(
    rf"""(?P<space>[\s\u200b\ufeff]+)
    |(?P<comma>[0-9]+,[0-9]+)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)
    |(?P<raised>[⁺⁻]?[{_RAISED_DIGITS}]+)
    |(?P<name>[^\W\d{_RAISED_DIGITS}][^\W{_RAISED_DIGITS}]*)
    |(?P<symbol>\*\*|[-+*/^()×·⋅∗÷−–])
    |(?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)


class _Token(NamedTuple):
    #: A symbol's plain spelling, or else the name of its group in the pattern, or "end".
    kind: str
    text: str
    start: int


def parse(text: str) -> tuple[Graph, Node]:
    parser = _Parser(_tokens(text))
    return parser.graph, parser.formula()


def _fail(token: _Token, cause: str, fix: str) -> NoReturn:
    raise ConfigError(f"at character {token.start + 1} of the formula, {cause}. {fix}.")


def _tokens(text: str) -> list[_Token]:
    tokens = []
    for match in _TOKEN.finditer(text):
        kind, found = match.lastgroup or "other", match.group()
        if kind == "space":
            continue
        if kind == "symbol":
            kind = _SPELLINGS.get(found, found)
        token = _Token(kind, found, match.start())
        if kind == "comma":
            fix = f"Write {found.replace(',', '.')}"
            if len(found.partition(",")[2]) == 3 and not found.startswith("0"):
                fix += f" or {found.replace(',', '')}, whichever you mean"
            _fail(token, f"the number {found} has a comma", fix)
        if kind == "other":
            allowed = f"Use numbers, resource names, + - * / ^ ( ) and {', '.join(_FUNCTIONS)}"
            _fail(token, f"{found!r} has no meaning", allowed)
        tokens.append(token)
    return [*tokens, _Token("end", "", len(text))]


class _Parser:
    def __init__(self, tokens: list[_Token]) -> None:
        self.graph = Graph()
        self._tokens = tokens
        self._at = 0

    def formula(self) -> Node:
        root = self._sum(0)
        token = self._take()
        if token.kind == ")":
            _fail(token, "')' closes nothing", "Remove it, or add the missing '('")
        if token.kind != "end":
            self._missing_operator(token)
        return root

    def _peek(self) -> _Token:
        return self._tokens[self._at]

    def _take(self) -> _Token:
        self._at += 1
        return self._tokens[self._at - 1]

    def _sum(self, depth: int) -> Node:
        node = self._product(depth)
        while self._peek().kind in ("+", "-"):
            token = self._take()
            node = self._apply(token, token.kind, node, self._product(depth))
        return node

    def _product(self, depth: int) -> Node:
        node = self._signed(depth, may_lead=True)
        while self._peek().kind in ("*", "/"):
            token = self._take()
            # 1/2x could be x/2 or 1/(2x), so a divisor may not lead a product.
            factor = self._signed(depth, may_lead=token.kind == "*")
            node = self._apply(token, token.kind, node, factor)
        return node

    def _signed(self, depth: int, may_lead: bool) -> Node:
        first = self._peek()
        if depth > MAX_FORMULA_DEPTH:
            cause = f"brackets, signs and powers nest more than {MAX_FORMULA_DEPTH} deep"
            _fail(first, cause, "Write it flatter")
        if first.kind in ("+", "-"):
            self._take()
            return self._apply(first, first.kind, ZERO, self._signed(depth + 1, may_lead))
        node = self._atom(depth)
        token = self._peek()
        if token.kind == "^":
            self._take()
            return self._apply(token, "^", node, self._signed(depth + 1, may_lead=False))
        if token.kind == "raised":
            self._take()
            return self._apply(token, "^", node, self._number(token))
        touches = first.kind == "number" and token.start == first.start + len(first.text)
        if may_lead and touches and token.kind in ("name", "("):
            return self._apply(token, "*", node, self._signed(depth, may_lead=False))
        return node

    def _atom(self, depth: int) -> Node:
        token = self._take()
        if token.kind == "number":
            return self._number(token)
        if token.kind == "(":
            return self._bracket(token, depth)
        if token.kind != "name":
            cause = "it ends too soon" if token.kind == "end" else f"'{token.text}' is misplaced"
            _fail(token, cause, "Put a number, a resource name or '(' there")
        if self._peek().kind == "(":
            return self._call(token, depth)
        if token.text in _FUNCTIONS and self._peek().kind in ("name", "number"):
            _fail(token, f"{token.text} has no brackets", f"Write {token.text}(...)")
        node = self.graph.variable(token.text)
        if len(self.graph.variables) > MAX_RESOURCES:
            cause = f"there are more than {MAX_RESOURCES} different names"
            _fail(token, cause, "Name only the site's resources")
        return node

    def _call(self, name: _Token, depth: int) -> Node:
        if name.text not in _FUNCTIONS:
            fix = f"Use one of {', '.join(_FUNCTIONS)}, or put * before the bracket"
            _fail(name, f"'{name.text}' is not a function", fix)
        argument = self._bracket(self._take(), depth)
        if name.text == "sqrt":
            return self._apply(name, "^", argument, self.graph.number(0.5))
        return self._apply(name, "exp" if name.text == "exp" else "log", argument, ZERO)

    def _bracket(self, opening: _Token, depth: int) -> Node:
        node = self._sum(depth + 1)
        token = self._take()
        if token.kind == "end":
            _fail(opening, "'(' is never closed", "Add the missing ')'")
        if token.kind != ")":
            self._missing_operator(token)
        return node

    def _number(self, token: _Token) -> Node:
        value = float(token.text.translate(_LOWERED).replace("−", "-"))
        if math.isinf(value):
            _fail(token, "the number is too large", "Keep numbers below 1e308")
        return self.graph.number(value)

    def _apply(self, token: _Token, operation: str, a: Node, b: Node) -> Node:
        if operation == "/" and b == ZERO:
            _fail(token, "it divides by zero", "Change the divisor")
        node = self.graph.apply(operation, a, b)
        if not math.isfinite(self.graph.numbers.get(node, 0.0)):
            cause = f"'{token.text}' gives a number that is too large or not real"
            _fail(token, cause, "Change the numbers that it works on")
        return node

    @staticmethod
    def _missing_operator(token: _Token) -> NoReturn:
        _fail(token, f"an operator is missing before '{token.text}'", "Put + - * / or ^ there")
