"""The C++ expression for each elementwise primitive, with the meaning that XLA gives it."""

import dataclasses
from typing import Any

import numpy as np

from jaxsde._numerics.xla.entries import UnsuitedError, is_known

# What every kernel's source begins with.
PREAMBLE = """
// Ask for a number that is needed later, without waiting for it.
__device__ inline void prefetch(const void* address) {
#ifdef __CUDA_ARCH__
  asm volatile("prefetch.L1 [%0];" : : "l"(address));
#endif
}
// a/b from r = 1/b. The remainder corrects the rounding, so that x/x is still exactly 1. That
// correction is NaN only if one of the numbers is not finite.
__device__ inline double quotient(double a, double b, double r) {
  const double rough = a * r;
  const double corrected = fma(fma(-b, rough, a), r, rough);
  return corrected == corrected ? corrected : rough;
}
"""

_TYPES = {
    "bool": "bool",
    "int32": "int",
    "int64": "long long",
    "float32": "float",
    "float64": "double",
}
_OPERATORS = {
    **{"add": "+", "add_any": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|"},
    **{"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="},
}
# The functions that have the same name in C++.
_FUNCTIONS = {
    *("pow", "sqrt", "cbrt", "exp", "exp2", "expm1", "log", "log1p", "floor", "ceil", "lgamma"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "erf", "erfc"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
}
_FORMULAS = {
    "neg": "-{0}",
    "square": "{0} * {0}",
    "one_minus_square": "(1 - {0}) * (1 + {0})",
    "rsqrt": "1 / sqrt({0})",
    "logistic": "1 / (1 + exp(-{0}))",
    "is_finite": "isfinite({0})",
    "sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}",
    # Unlike C's fmax and fmin, these pass on a NaN.
    "max": "{0} > {1} || {0} != {0} ? {0} : {1}",
    "min": "{0} < {1} || {0} != {0} ? {0} : {1}",
    "convert_element_type": "{0}",  # which the assignment converts
}


@dataclasses.dataclass(frozen=True)
class Variable:
    """A scalar of a kernel whose value is not known in advance."""

    name: str
    dtype: np.dtype


def type_name(dtype: Any) -> str:
    """The C++ type. Complex numbers and random keys have none here."""
    if str(dtype) not in _TYPES:
        raise UnsuitedError(str(dtype))
    return _TYPES[str(dtype)]


def spelt(x: Any) -> str:
    """A variable's name, or the literal of a known value."""
    if not is_known(x):
        return x.name
    if x.dtype.kind != "f":
        return f"(({type_name(x.dtype)}) {int(x)}LL)"
    literal = repr(float(x))
    literal = literal.replace("inf", "(1.0 / 0.0)").replace("nan", "(0.0 / 0.0)")
    return f"(({type_name(x.dtype)}) {literal})"


def expression(name: str, params: dict, args: tuple) -> str:
    """The expression for the primitive of this name, on these scalars."""
    words = list(map(spelt, args))
    kind = args[-1].dtype.kind
    if name in ("div", "rem") and kind != "f" and not (is_known(args[1]) and args[1] > 0):
        raise UnsuitedError("an integer division that C++ may leave undefined")
    if name in _OPERATORS:
        return f" {_OPERATORS[name]} ".join(words)
    if name in _FUNCTIONS:
        # An integer exponent would select another overload.
        cast = f"({type_name(args[0].dtype)}) "
        return f"{name}({', '.join(cast + word for word in words)})"
    if name in _FORMULAS:
        return _FORMULAS[name].format(*words)
    if name == "select_n":
        which, *cases = words
        earlier = (f"{which} == {i} ? {case} : " for i, case in enumerate(cases[:-1]))
        return "".join(earlier) + cases[-1]
    if name == "integer_pow":
        product = " * ".join(words * abs(params["y"])) or "1"
        return product if params["y"] >= 0 else f"1 / ({product})"
    if name == "round":
        is_to_even = params["rounding_method"].name == "TO_NEAREST_EVEN"
        return f"{'rint' if is_to_even else 'round'}({words[0]})"
    by_kind = {
        ("not", "b"): "!{0}",
        ("abs", "f"): "fabs({0})",
        ("abs", "i"): "{0} < 0 ? -{0} : {0}",
        ("rem", "f"): "fmod({0}, {1})",
        ("rem", "i"): "{0} % {1}",
    }
    if (name, kind) not in by_kind:
        raise UnsuitedError(name)
    return by_kind[name, kind].format(*words)
