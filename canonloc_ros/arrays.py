"""Names for array types. Shapes are given where the arrays are declared."""

from typing import Any

from numpy.typing import NDArray

# The dtypes are left open because NumPy's stubs infer them differently in each supported version.
Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]
