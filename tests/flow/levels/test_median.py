import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import ndimage as ndi

from napari_morphflow.flow.levels.median import cube_median


@given(st.tuples(*[st.integers(1, 18)] * 3), st.sampled_from([3, 5]), st.integers(2, 999))
@example((5, 200, 201), 3, 999)  # several slabs
def test_the_median_equals_scipys(shape, edge, greys):
    values = np.random.default_rng(greys).integers(0, greys, shape).astype(np.float32)
    expected = ndi.median_filter(values, edge, mode="nearest")
    np.testing.assert_array_equal(cube_median(values, edge), expected)
