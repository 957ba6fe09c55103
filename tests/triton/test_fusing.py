"""The kernels that are generated from per-target functions."""

import pytest

from tests.ops.fusable import GROUPS, check


@pytest.mark.parametrize("name", GROUPS)
def test_operations_agree_with_torch(run, name):
    run(check, "triton", name, 0, 37)
