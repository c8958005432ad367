"""SPICE's numbers, parameters and arithmetic. Expressions are parsed, and never run as code."""

import ast
import math
import operator
import re
from typing import Any

_NUMBER = re.compile(
    r"(?<![\w.])((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)"
    r"(meg|mil|[tgkmu\u00b5\u03bcnpfa]|)[a-z\u03c9]*+(?![\w.])",
    re.ASCII,
)
_SUFFIXES = {"t": 1e12, "g": 1e9, "meg": 1e6, "k": 1e3, "": 1, "m": 1e-3, "mil": 25.4e-6}
_SUFFIXES |= dict.fromkeys("u\u00b5\u03bc", 1e-6) | {"n": 1e-9, "p": 1e-12, "f": 1e-15, "a": 1e-18}
_OPERATORS: dict[type, Any] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: operator.truediv, ast.Pow: math.pow, ast.USub: operator.neg, ast.UAdd: float},
}
# Simulators differ on the base of log, so it is not among these.
_FUNCTIONS: dict[str, Any] = {"abs": abs, "min": min, "max": max, "ln": math.log}
_FUNCTIONS |= {name: getattr(math, name) for name in ("sqrt", "exp", "log10", "pow")}


class Scope:
    """The parameters that one instance sees: its own, and then those of whatever called it."""

    def __init__(self, own: dict[str, Any], caller: "Scope | None" = None) -> None:
        self.own, self.caller = dict(own), caller
        self.known: dict[str, float] = {}

    def parameter(self, name: str) -> float:
        if name not in self.own:
            if self.caller is None:
                raise ValueError(f"no parameter is called {name[:40]!r}, or it depends on itself")
            return self.caller.parameter(name)
        if isinstance(text := self.own[name], str):
            # In its own definition, a name is the caller's.
            del self.own[name]
            self.own[name] = self.value(text)
        return float(self.own[name])

    def value(self, text: str) -> float:
        """Raises ValueError, with the cause."""
        if text not in self.known:
            plain = _NUMBER.sub(lambda x: repr(float(x[1]) * _SUFFIXES[x[2]]), text)
            plain = plain.translate({ord("{"): "(", ord("}"): ")", ord("'"): "", ord("^"): "**"})
            try:
                # The prefix lets a parameter have a name that Python keeps, such as lambda.
                tree = ast.parse(re.sub(r"(?<![\w.])(?=[a-z_])", "_", plain.strip()), mode="eval")
                self.known[text] = self._evaluated(tree.body)
            except (SyntaxError, TypeError, RecursionError, MemoryError):
                # 4k7 is 4.7k to some simulators and 4k to others, so it is no number here.
                raise ValueError("write out its value, as in 4.7k or {r/2}") from None
            except ArithmeticError as error:
                raise ValueError(str(error)) from None
            if not abs(self.known[text]) <= 1e100:
                raise ValueError("it is too large")
        return self.known[text]

    def _evaluated(self, node: ast.expr) -> float:
        match node:
            case ast.Constant(value=float() as number):
                return number
            case ast.Name(id=name):
                return self.parameter(name[1:])
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return float(_OPERATORS[type(op)](self._evaluated(operand)))
            case ast.BinOp(op=ast.Pow(), right=ast.BinOp(op=ast.Pow())):
                raise ValueError("simulators differ on a power of a power")
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return float(_OPERATORS[type(op)](self._evaluated(left), self._evaluated(right)))
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]) if name[1:] in _FUNCTIONS:
                return float(_FUNCTIONS[name[1:]](*map(self._evaluated, args)))
        raise ValueError(f"jaxred knows + - * / ^ and {', '.join(_FUNCTIONS)}")
