"""A few of SciPy's BLAS and LAPACK routines, in place and without the GIL.

SciPy's own wrappers hold the GIL, so that only one thread could factor at a time. Matrices here are
float64 in Fortran order; slices are accepted. Only lower triangles are read or written.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address


@cache
def _load_routine(name: str, argument_count: int) -> Any:
    library = "lapack" if name == "dpotrf" else "blas"
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * argument_count)(address)


def _call_routine(name: str, *arguments: Any) -> None:
    """Pass every argument by reference, and each matrix's leading dimension after it."""
    pointers: list[Any] = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            if argument.dtype != np.float64 or (len(argument) > 1 and argument.strides[0] != 8):
                raise ValueError(f"{name} needs float64 matrices in Fortran order.")
            leading = argument.strides[1] // 8 if argument.shape[1] > 1 else len(argument)
            pointers += [
                argument.ctypes.data,
                ctypes.byref(ctypes.c_int(max(leading, len(argument), 1))),
            ]
        elif isinstance(argument, int | float):
            number = (
                ctypes.c_int(argument) if isinstance(argument, int) else ctypes.c_double(argument)
            )
            pointers.append(ctypes.byref(number))
        else:
            pointers.append(argument)
    _load_routine(name, len(pointers))(*pointers)


def factorise(matrix: np.ndarray) -> bool:
    """Overwrite `matrix` (n, n) with its Cholesky factor, and return whether that succeeded."""
    info = ctypes.c_int()
    _call_routine("dpotrf", b"L", len(matrix), matrix, ctypes.byref(info))
    return not info.value


def whiten(cholesky: np.ndarray, columns: np.ndarray, *, transposed: bool = False) -> np.ndarray:
    """Overwrite `columns` (n, k) with L^-1 columns, or L'^-1 columns, and return them."""
    if columns.size:
        transpose = b"T" if transposed else b"N"
        _call_routine("dtrsm", b"L", b"L", transpose, b"N", *columns.shape, 1.0, cholesky, columns)
    return columns


def whiten_rows(cholesky: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Overwrite `rows` (k, n) with rows L'^-1, and return them."""
    if rows.size:
        _call_routine("dtrsm", b"R", b"L", b"T", b"N", *rows.shape, 1.0, cholesky, rows)
    return rows


def subtract_outer_product(matrix: np.ndarray, rows: np.ndarray) -> None:
    """matrix (n, n) -= rows (n, k) @ rows'."""
    if rows.size:
        _call_routine("dsyrk", b"L", b"N", *rows.shape, -1.0, rows, 1.0, matrix)
