"""Read the formats of NumPy, Arrow, MATLAB and astronomy, each through its library."""

import io
import math
import struct
import zlib
from typing import Any

import numpy as np
from numpy.lib import format as npy_format

from jaxsde._errors import InputError
from jaxsde._reading.arrays import Field, array_table, nested_table
from jaxsde._reading.containers import Sheet, choose_table, guarded, library
from jaxsde._reading.limits import check_limit, check_shape
from jaxsde._reading.remarks import note, quote
from jaxsde._reading.table import Table

_MATLAB_COMPRESSED = 15
_MATLAB_NUMBERS = (b"double", b"single", b"int", b"uint", b"logical")


def npy_table(content: bytes) -> Table:
    """Never by unpickling, and not before the memory that the header claims is checked."""
    with guarded("npy file"):
        stream = io.BytesIO(content)
        if npy_format.read_magic(stream) == (1, 0):
            shape, _, dtype = npy_format.read_array_header_1_0(stream)
        else:
            shape, _, dtype = npy_format.read_array_header_2_0(stream)
        if dtype.hasobject:
            raise InputError("The npy file has pickled objects, which can run code; save numbers.")
        if math.prod(shape) * dtype.itemsize > len(content):
            raise InputError("The npy file is cut short; save the array again.")
        array = np.load(io.BytesIO(content), allow_pickle=False)
        return array_table([((name,), array[name]) for name in dtype.names or ()] or [((), array)])


def parquet_table(content: bytes) -> Table:
    parquet = library("pyarrow.parquet", "parquet", "Parquet")
    with guarded("Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(content))
        check_shape(file.metadata.num_rows, file.metadata.num_columns)
        blocks = map(file.metadata.row_group, range(file.num_row_groups))
        check_limit(sum(block.total_byte_size for block in blocks), "bytes", "The unpacked file")
        table = file.read().flatten()
        columns = zip(table.column_names, table.columns, strict=True)
        # Lists are no cells.
        return array_table([_arrow_field(name, c) for name, c in columns if not c.type.num_fields])


def _arrow_field(name: str, column: Any) -> Field:
    kind = str(column.type)
    labels = ("" if name == "__index_level_0__" else name,)
    if kind.startswith("duration"):
        return (*labels, column.type.unit), column.cast("int64").to_numpy()
    if getattr(column.type, "tz", None):
        return labels, np.datetime_as_string(column.to_numpy(), timezone="UTC")
    is_whole = kind.startswith(("int", "uint")) and not column.null_count
    if is_whole or kind.startswith(("float", "double", "halffloat", "timestamp", "date")):
        return labels, column.to_numpy()
    if "binary" in kind or "extension" in kind:
        return labels, np.array([str(value or "") for value in column.to_pylist()], object)
    return labels, column.cast("large_string").fill_null("").to_numpy()


def matlab_table(content: bytes, sheet: Sheet) -> Table:
    with guarded("MATLAB file"):
        if content[512:516] == b"\x89HDF":
            h5py = library("h5py", "matlab", "MATLAB 7.3 files")
            with h5py.File(io.BytesIO(content)) as file:
                return nested_table(_hdf5_arrays(file, h5py, []), sheet)
        import scipy.io

        _check_matlab_size(content)
        variables = _matlab_arrays(scipy.io.loadmat(io.BytesIO(content), simplify_cells=True))
        return nested_table(variables, sheet)


def _check_matlab_size(content: bytes) -> None:
    """Each variable may be compressed, and does not say how large it becomes."""
    position, size, tag = 128, 0, struct.Struct("<II" if content[126:128] == b"IM" else ">II")
    while position + tag.size <= len(content):
        kind, length = tag.unpack_from(content, position)
        position, inflater = position + tag.size + length, zlib.decompressobj()
        if kind != _MATLAB_COMPRESSED:
            continue
        for start in range(position - length, position, 2**14):
            size += len(inflater.decompress(content[start : min(start + 2**14, position)]))
            check_limit(size, "bytes", "The unpacked file")


def _matlab_arrays(item: Any) -> Any:
    if isinstance(item, dict):
        return {name: _matlab_arrays(v) for name, v in item.items() if not name.startswith("__")}
    if isinstance(item, list):  # An array of structs, which may be a record for each sample.
        if item and all(isinstance(r, dict) and all(map(np.isscalar, r.values())) for r in item):
            return {name: np.array([record[name] for record in item]) for name in item[0]}
        return list(map(_matlab_arrays, item))
    is_cells = isinstance(item, np.ndarray) and item.dtype.kind in "OV"
    if not isinstance(item, np.ndarray) or (is_cells and not all(map(np.isscalar, item.flat))):
        return None
    return _upright(item)


def _hdf5_arrays(group: Any, h5py: Any, sizes: list[int]) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    for name in group:
        # Links and external storage could lead to other files.
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        if isinstance(item := group[name], h5py.Group):
            arrays[name] = _hdf5_arrays(item, h5py, sizes)
        elif bytes(item.attrs.get("MATLAB_class", b"")).startswith(_MATLAB_NUMBERS) and not (
            item.external or item.is_virtual or "MATLAB_empty" in item.attrs
        ):
            sizes.append(item.nbytes)
            check_limit(sum(sizes), "bytes", "The unpacked file")
            arrays[name] = _upright(item[()].T.squeeze())
    return arrays


def _upright(array: np.ndarray) -> np.ndarray:
    """MATLAB's users save a channel in a row as often as in a column."""
    return array.T if array.ndim == 2 and array.shape[1] > array.shape[0] else array


def fits_table(content: bytes, sheet: Sheet) -> Table:
    fits, tables = (library(f"astropy.{m}", "astro", "FITS") for m in ("io.fits", "table"))
    with guarded("FITS file"), fits.open(io.BytesIO(content)) as units:
        found = [unit for unit in units if isinstance(unit, fits.BinTableHDU | fits.TableHDU)]
        names = [unit.name or f"table {number}" for number, unit in enumerate(found, start=1)]
        sizes = [unit.header["NAXIS2"] for unit in found]
        index = choose_table(names, sheet, sizes)
        check_shape(sizes[index], found[index].header["TFIELDS"])
        if found[index].size > len(content):
            raise InputError("The FITS file is cut short; save it again.")
        note(f"Read the table {quote(names[index])}.")
        return _astropy_table(tables.Table.read(found[index]))


def astronomy_text_table(text: str, what: str) -> Table:
    """`what` is 'ECSV' or 'IPAC'."""
    ascii_tables = library("astropy.io.ascii", "astro", f"{what} tables")
    check_limit(text.count("\n"), "rows")
    with guarded(f"{what} table"):
        lines = text.split("\n")  # One string could be taken for a path or an address.
        return _astropy_table(ascii_tables.read(lines, format=what.lower(), guess=False))


def _astropy_table(table: Any) -> Table:
    fields = []
    for name, column in table.columns.items():
        unit = str(getattr(column, "unit", None) or "")
        # Times and quantities keep their numbers in `value`, and the latter mask in their own way.
        values = getattr(column, "value", column)
        mask = getattr(values, "mask", False)
        values = np.ma.array(getattr(values, "unmasked", values), mask=mask)
        fields.append(((name, unit), values[0] if len(table) == 1 and values.ndim > 1 else values))
    length = max((len(values) for _, values in fields), default=0)
    return array_table([field for field in fields if len(field[1]) == length])
