"""Stable polynomials. Coefficients run from the constant term up, without the leading 1."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def from_factors(coordinates: Float[Array, " n"]) -> Float[Array, " n"]:
    """Multiply out s² + 2ζωs + ω² for each pair (ω, ζ), and s + r for a last odd r.

    Positive coordinates give every stable polynomial and no other.
    """
    product = jnp.ones(1)
    for i in range(0, len(coordinates), 2):
        omega = coordinates[i]
        paired = i + 1 < len(coordinates)
        terms = [omega**2, 2 * coordinates[i + 1] * omega, 1.0] if paired else [omega, 1.0]
        shifted = (jnp.pad(c * product, (k, len(terms) - 1 - k)) for k, c in enumerate(terms))
        product = sum(shifted)  # type: ignore[assignment]
    return product[:-1]


def unit_variance(a: Float[Array, " p"], b: Float[Array, " q"]) -> Float[Array, ""]:
    """The variance of (1 + b₁s + …)/(a₀ + … + sᵖ) on noise of unit density, by Routh's table."""
    below = [1.0, *a[::-1]]
    above = [*[0.0] * (len(a) - 1 - len(b)), *b[::-1], 1.0]
    variance = jnp.zeros(())
    while above:
        alpha, beta = below[0] / below[1], above[0] / below[1]
        variance = variance + beta**2 / (2 * alpha)
        odd = [
            below[i + 1] if i % 2 == 0 and i + 1 < len(below) else 0.0 for i in range(len(below))
        ]
        below = [c - alpha * o for c, o in zip(below[1:], odd[1:], strict=True)]
        above = [c - beta * o for c, o in zip(above[1:], odd[1:], strict=False)]
    return variance
