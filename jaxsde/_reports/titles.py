"""The titles of models, made from their classes and orders."""

import inspect
import re

from jaxsde._models.black_box import BlackBox
from jaxsde._models.entries import parts_of
from jaxsde._models.free import shape_of
from jaxsde._models.modal import Modal
from jaxsde._models.model import READY_MADE, Model, parameters
from jaxsde._models.transfer_function import TransferFunction


def model_title(model: Model) -> str:
    """The model's parts with their orders, such as "CARMA(3,1) + RandomWalk"."""

    def title(part: Model) -> str:
        shapes = map(shape_of, parameters(part).values())
        orders = [str(shape[0]) for shape in shapes if shape][: n_orders(type(part))]
        if type(part) is TransferFunction:  # whose pairs of poles count too
            orders = list(map(str, part.order))
        if type(part) is BlackBox:
            orders = [str(part.order)]
        return type(part).__name__ + (f"({','.join(orders)})" if orders else "")

    return " + ".join(map(title, parts_of(model).values()))


def order_argument(cls: type[Model]) -> str:
    """The name of the constructor's argument that would give the model's order."""
    return "n_modes" if cls is Modal else "order"


def n_orders(cls: type[Model]) -> int:
    """How many numbers a ready-made model takes as its order, or 0 for any other class.

    They are the lengths of its first vector parameters, and are counted in the argument's
    annotation.
    """
    order = inspect.signature(cls.__init__).parameters.get(order_argument(cls))
    if order is None or READY_MADE.get(cls.__name__) is not cls:
        return 0
    return len(re.findall(r"\bint\b", inspect.formatannotation(order.annotation)))
