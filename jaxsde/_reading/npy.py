"""Read a NumPy array file, never by unpickling."""

import io
import math
import warnings

import numpy as np
from numpy.dtypes import StringDType
from numpy.lib import format as npy_format

from jaxsde._errors import InputError
from jaxsde._reading.limits import check_limit
from jaxsde._reading.table import Column, Table


def npy_table(content: bytes) -> Table:
    array = _load(content)
    if array.size == 0:
        raise InputError("The array is empty.")
    if array.dtype.names and array.ndim == 1:
        fields: list[tuple[tuple[str, ...], np.ndarray]] = [
            ((name,), array[name]) for name in array.dtype.names
        ]
    elif array.ndim in (1, 2):
        check_limit(array.size // len(array), "columns")
        fields = [((), values) for values in array.reshape(len(array), -1).T]
    else:
        raise InputError(f"The array has shape {array.shape}; save it with one row per sample.")
    lines = np.arange(1, len(array) + 1)
    return Table(
        [Column(i, labels, _spell(values), lines) for i, (labels, values) in enumerate(fields, 1)]
    )


def _load(content: bytes) -> np.ndarray:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About headers in an old style.
            _check_header(content)
            return np.load(io.BytesIO(content), allow_pickle=False)
    except InputError:
        raise
    except Exception as error:  # A damaged header can raise nearly anything.
        raise InputError("The npy file is damaged; save the array again.") from error


def _check_header(content: bytes) -> None:
    """Refuse before `numpy.load` sets aside as much memory as the header claims."""
    stream = io.BytesIO(content)
    is_first_version = npy_format.read_magic(stream) == (1, 0)
    read = (
        npy_format.read_array_header_1_0 if is_first_version else npy_format.read_array_header_2_0
    )
    shape, _, dtype = read(stream)
    if dtype.hasobject:
        raise InputError("The npy file holds pickled objects, which can run code; save numbers.")
    check_limit(max(shape, default=0), "rows")
    check_limit(math.prod(shape) * len(dtype.names or [0]), "cells")
    if math.prod(shape) * dtype.itemsize > len(content):
        raise InputError("The npy file is cut short; save the array again.")


def _spell(values: np.ndarray) -> np.ndarray:
    """The values as text, from which every float64 and integer reads back exactly."""
    if values.ndim != 1 or values.dtype.kind not in "fiuMU":
        raise InputError(f"The array holds {values.dtype.name} values; save real numbers or dates.")
    try:
        with np.errstate(all="ignore"):
            native = np.float64 if values.dtype.kind == "f" else values.dtype.newbyteorder("=")
            return values.astype(native).astype(StringDType())
    except (TypeError, ValueError) as error:
        raise InputError("The npy file is damaged; save the array again.") from error
