"""A record of the kernels that a computation runs, with their arguments."""

import contextlib
from typing import NamedTuple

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


class _Recorder(list):
    whole = False

    def __call__(self, call):
        self.append(Call(call.key, call.arrays))
        return call.run()


@contextlib.contextmanager
def kernel_calls():
    """Gives a list, which gains each call of a kernel that is not inside another."""
    calls = _Recorder()
    token = _compile.runner.set(calls)
    try:
        yield calls
    finally:
        _compile.runner.reset(token)
