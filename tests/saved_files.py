"""Files as other programs save them, for the tests of reading."""

import io

import h5py
import numpy as np
import openpyxl
from astropy.io import fits

from jaxsde._reading import read_series


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return read_series(io.BytesIO(content), **options)


def saved(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def astropy_file(table, form):
    """`form` is 'fits', 'parquet' or 'ascii.ecsv'."""
    stream = io.StringIO() if form.startswith("ascii") else io.BytesIO()
    table.write(stream, format=form)
    return stream.getvalue()


def fits_file(*columns, kind=fits.BinTableHDU, primary=None, **keywords):
    table = kind.from_columns(columns)
    table.header.update(keywords)
    first = fits.PrimaryHDU()
    first.header.update(primary or {})
    return saved(fits.HDUList([first, table]).writeto)


def matlab_hdf5_file(**variables):
    """Each variable is a pair of its MATLAB class and its array."""

    def write(stream):
        with h5py.File(stream, "w", userblock_size=512) as file:
            for name, (kind, values) in variables.items():
                file.create_dataset(name, data=np.atleast_2d(values))
                file[name].attrs["MATLAB_class"] = np.bytes_(kind)

    return b"MATLAB 7.3 MAT-file".ljust(512) + saved(write)[512:]


def workbook_file(rows, first_format=None, epoch=None):
    """`first_format` is the number format of the first column."""
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    for cell in book.active["A"][1:] if first_format else ():
        cell.number_format = first_format
    return saved(book.save)
