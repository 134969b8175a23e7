import pytest

from lmmcore.core import _native


@pytest.fixture(params=_native.kernels())
def kernel(request):
    """Runs a test under each instruction set that this processor has."""
    before = _native.kernel()
    _native.use_kernel(request.param)
    yield request.param
    _native.use_kernel(before)
