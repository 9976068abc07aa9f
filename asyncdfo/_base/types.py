"""Type aliases, and one constant, that every layer uses."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

EPSILON = 2.0**-52

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Value: TypeAlias = float | Array
Values: TypeAlias = Mapping[str, Value]
