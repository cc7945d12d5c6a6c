"""The operations that a fused call may hold.

XLA must emit each of them as plain code. A fused call fails to compile if it holds anything that
needs the runtime, such as a library, a transform or a callback. A user's drift may hold any of
those, so what is not listed here takes the slow path, which always works.
"""

from typing import Any

from jaxsde._numerics.xla.closures import equations_in

LARGEST_SUM = 4095  # XLA sends sums over more elements than this to a library

LOOPS = {"scan", "while"}
# These primitives hold jaxprs of their own, which are inspected too.
_CALLS = {"jit", "call", "closed_call", "eval_jaxpr", "cond", "platform_index", "remat2"}
_RULES = {"custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "jaxsde_fused"}
_ARITHMETIC = {
    *("add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "clamp"),
    *("pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt", "floor", "ceil", "round"),
    *("complex", "real", "imag", "conj", "nextafter", "reduce_precision", "polynomial"),
}
_FUNCTIONS = {
    *("exp", "exp2", "expm1", "log", "log2", "log1p", "logistic"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("erf", "erfc", "erf_inv", "lgamma", "digamma", "bessel_i0e", "bessel_i1e"),
}
_LOGIC = {
    *("eq", "ne", "lt", "le", "gt", "ge", "eq_to", "le_to", "lt_to", "is_finite", "select_n"),
    *("and", "or", "xor", "not", "shift_left", "shift_right_logical", "shift_right_arithmetic"),
}
_MOVES = {
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "pad", "tile"),
    *("iota", "empty", "empty2", "zeros_like", "stage", "device_put", "broadcast_to"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "gather"),
    *("concatenate", "split", "stack", "unstack"),
    *("convert_element_type", "bitcast_convert_type", "copy", "reshard"),
    *("stop_gradient", "optimization_barrier", "name"),
}
_REDUCTIONS = {
    *("reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or"),
    *("argmax", "argmin", "cumsum", "cumprod", "cummax", "cummin"),
}
_RANDOM = {
    *("random_seed", "random_wrap", "random_unwrap", "random_split", "random_fold_in"),
    *("random_bits", "random_gamma", "random_poisson", "random_clone", "threefry2x32"),
}
# Newer versions of JAX keep some functions whole, as objects of these classes under one primitive,
# and expand them into listed operations only while lowering.
_HIGH_LEVEL = {"Frexp", "Ldexp", "SearchSorted"}
_FUSIBLE = (
    LOOPS | _CALLS | _RULES | _ARITHMETIC | _FUNCTIONS | _LOGIC | _MOVES | _REDUCTIONS | _RANDOM
)


def is_worth_fusing(jaxpr: Any) -> bool:
    """Whether it has a loop to gain from the hint, and nothing that the hint could break."""
    return has_loop(jaxpr) and all(map(_is_fusible, equations_in(jaxpr)))


def has_loop(jaxpr: Any) -> bool:
    return any(equation.primitive.name in LOOPS for equation in equations_in(jaxpr))


def _is_fusible(equation: Any) -> bool:
    name = equation.primitive.name
    if name.startswith("reduce") and equation.invars[0].aval.size > LARGEST_SUM:
        return False
    if name == "call_hi_primitive":
        function = equation.params.get("_prim")
        is_sorting = getattr(function, "method", None) == "sort"
        return type(function).__name__ in _HIGH_LEVEL and not is_sorting
    return name in _FUSIBLE
