"""What bad input raises, and what an argument that can have no effect draws."""

import warnings


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause and the remedy."""


def warn_of_no_effect(argument: str, reason: str) -> None:
    """For an argument that a release accepted, with the right result, so that it is not refused."""
    warnings.warn(f"{argument} has no effect, as {reason}.", stacklevel=3)
