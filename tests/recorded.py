"""A record of the kernels that a computation runs, with their arguments."""

import contextlib
from typing import NamedTuple
from unittest import mock

import numpy as np

from nfjax import _compile


class Call(NamedTuple):
    key: object
    arrays: list

    @property
    def name(self):
        return self.key.function.__name__

    @property
    def identity(self):
        """Equal for two calls just if they compute the same thing."""
        return self.key, tuple(np.asarray(array).tobytes() for array in self.arrays)


@contextlib.contextmanager
def kernel_calls():
    """Gives a list, which gains each call of a kernel that is not inside another."""
    calls = []
    get = _compile._cache.get

    def recording(key):
        kernel = get(key)

        def run(arrays):
            if key.outermost:
                calls.append(Call(key, arrays))
            return kernel.run(arrays)

        return _compile._Kernel(run)

    with mock.patch.object(_compile._cache, "get", recording):
        yield calls
