"""The kinds of array that the statistics pass around, and how two of them relate."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = NDArray[np.float64]
Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]


def determines(codes: Indices, values: Vector | Indices) -> bool:
    """Whether the values are equal wherever the codes are, as a subject settles their site."""
    one = np.empty(int(codes.max()) + 1, values.dtype)
    one[codes] = values
    return bool(np.array_equal(one[codes], values))
