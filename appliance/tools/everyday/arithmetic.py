"""Works out an expression. Nothing in it is run: it can name only the numbers and functions that are here.

Every value is a decimal of fixed size, so a short expression takes little time and memory.
"""

import ast
import decimal
import math
import operator
import re
import statistics
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from appliance.errors import InvalidRequest

MAX_EXPRESSION = 1000  # characters
MAX_FACTORIAL = 400
_DIGITS = 60
_SIGNS = str.maketrans({"^": "**", "\xd7": "*", "·": "*", "÷": "/", "\u2212": "-", "π": "pi", "²": "**2"})


def _whole(number: Decimal, most: float = math.inf) -> int:
    if number != int(number) or abs(number) > most:
        raise ValueError
    return int(number)


def _in_floats(function: Callable[..., float]) -> Callable[..., Decimal]:
    def in_floats(number: Decimal) -> Decimal:
        value = function(float(number))
        return Decimal(
            repr(value) if abs(value) > 1e-15 * min(abs(float(number)), 1) else 0
        )  # as sin(pi) is not

    return in_floats


def _rounded(number: Decimal, places: Decimal = Decimal(0)) -> Decimal:
    return number.quantize(Decimal(1).scaleb(-_whole(places, _DIGITS)), decimal.ROUND_HALF_UP)


def _remainder(left: Decimal, right: Decimal) -> Decimal:
    return (left % right + right) % right


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: lambda left, right: (left - _remainder(left, right)) / right,
    ast.Mod: _remainder,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_CONSTANTS = {"pi": Decimal(repr(math.pi)), "e": Decimal(repr(math.e))}
_IN_FLOATS = "sin", "cos", "tan", "asin", "acos", "atan", "radians", "degrees", "cbrt", "log2"
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sqrt": Decimal.sqrt,
    "exp": Decimal.exp,
    "ln": Decimal.ln,
    "log": lambda number, base=None: number.ln() if base is None else number.ln() / base.ln(),
    "log10": Decimal.log10,
    "pow": operator.pow,
    "abs": abs,
    "round": _rounded,
    "floor": math.floor,
    "ceil": math.ceil,
    "min": lambda *numbers: min(numbers),
    "max": lambda *numbers: max(numbers),
    "sum": lambda *numbers: sum(numbers),
    "mean": lambda *numbers: sum(numbers) / len(numbers),
    "median": lambda *numbers: statistics.median(numbers),
    "factorial": lambda number: math.factorial(_whole(number, MAX_FACTORIAL)),
    "comb": lambda *numbers: math.comb(*(_whole(each, MAX_FACTORIAL) for each in numbers)),
    "gcd": lambda *numbers: math.gcd(*map(_whole, numbers)),
    **{name: _in_floats(getattr(math, name)) for name in _IN_FLOATS},
}
_USAGE = f"Use only numbers, + - * / % ^, pi, e and {', '.join(_FUNCTIONS)}. Write 1234.5 for 1,234.5."


def _value(node: ast.expr, source: str) -> Decimal:
    match node:
        case ast.Constant(int() | float()):  # as it was written, which a float may not be
            return +Decimal(source[node.col_offset : node.end_col_offset])
        case ast.Name(name) if name in _CONSTANTS:
            return _CONSTANTS[name]
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return +Decimal(_OPERATORS[type(sign)](_value(operand, source)))
        case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
            return +Decimal(_OPERATORS[type(sign)](_value(left, source), _value(right, source)))
        case ast.Call(ast.Name(name), given, []) if name in _FUNCTIONS:
            flat = [each for one in given for each in (one.elts if isinstance(one, ast.List) else [one])]
            return +Decimal(_FUNCTIONS[name](*(_value(each, source) for each in flat)))
    raise SyntaxError


def _as_python(expression: str) -> str:
    text = " ".join(expression.lower().translate(_SIGNS).split()).removesuffix("=").replace("math.", "")
    text = re.sub(r"(?<![\w.])(\d+)!", r"factorial(\1)", text)
    # A % is a remainder only before another operand. People mean two things by 80 + 15%, so that is refused.
    text = re.sub(r"(?<![\w.])([\d.]+) ?% of ", r"(\1/100)*", text)
    if re.search(r"[\d)] ?[-+] ?[\d.]+ ?%(?! ?[\w(.*/])", text):
        raise InvalidRequest("Write a percentage as a factor, such as 80 * 1.15 for 80 and 15% more.")
    return re.sub(r"(?<![\w.])([\d.]+) ?%(?! ?[\w(.])", r"(\1/100)", text)


def evaluate(expression: str) -> str:
    if len(expression) > MAX_EXPRESSION:
        raise InvalidRequest(f"An expression may have {MAX_EXPRESSION} characters.")
    source = _as_python(expression).strip()
    try:
        if not source.isascii():
            raise SyntaxError
        with decimal.localcontext(decimal.Context(_DIGITS, Emin=-999, Emax=999)) as context:
            value = _value(ast.parse(source, mode="eval").body, source)
            if not value.is_finite():
                raise ValueError
            if context.flags[decimal.Inexact] or value != value.to_integral_value():
                context.prec = max(15, min(value.adjusted() + 3, _DIGITS - 10))
            value = (value + 0).normalize()
    except (SyntaxError, TypeError, RecursionError, MemoryError):
        raise InvalidRequest(f"That is not an expression that can be worked out. {_USAGE}") from None
    except ZeroDivisionError:
        raise InvalidRequest("That divides by zero.") from None
    except (ArithmeticError, ValueError):
        raise InvalidRequest("That has no value, or one that is too large.") from None
    return f"{value:f}" if -20 < value.adjusted() < _DIGITS - 10 else f"{value:e}"
