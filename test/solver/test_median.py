import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from canonloc_ros.solver.median import median


@given(
    st.lists(st.floats(-1e9, 1e9, allow_subnormal=False), min_size=1, max_size=30),
    st.sampled_from([1, 9]),
)
def test_the_median_is_numpys(values, copies):
    values = values * copies
    assert median(np.array(values)) == np.median(values)
