"""Names for the array types that cross module boundaries."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Array = NDArray[Any]

# A kernel's arguments are contiguous, and have exactly these elements and this number of axes.
Floats1 = Annotated[Floats, np.float64, 1]
Floats2 = Annotated[Floats, np.float64, 2]
Floats3 = Annotated[Floats, np.float64, 3]
Floats4 = Annotated[Floats, np.float64, 4]
Ints1 = Annotated[Ints, np.int64, 1]
Ints2 = Annotated[Ints, np.int64, 2]
Bools1 = Annotated[Bools, np.bool_, 1]
Bytes = Annotated[Array, np.uint8, 1]
Words = Annotated[Array, np.uint64, 1]
