"""Kernels that compile in less time and memory, and only once.

On a CPU, XLA's older emitters with LLVM's cheaper passes compile the large kernels in about 0.6 of
the time, and with less memory. The code is within a tenth as fast. The choice is made for each
kernel, so no setting changes.
"""

import contextlib
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

from ._tracing import runs_now

_OLDER_EMITTERS: dict[str, bool | int] = {"xla_cpu_use_fusion_emitters": False}
_CHEAPER_PASSES = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}

P = ParamSpec("P")
T = TypeVar("T")


@functools.cache
def lean_options() -> dict[str, bool | int]:
    """Those of the options that this XLA knows. Newer ones have dropped the older emitters."""
    if jax.default_backend() != "cpu":
        return {}
    for options in (_OLDER_EMITTERS | _CHEAPER_PASSES, _CHEAPER_PASSES):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda x: x, compiler_options=options).lower(np.zeros(1)).compile()
            return options
    return {}


def lean_jit(function: Callable[P, T]) -> Callable[P, T]:
    """`filter_jit` with those options."""
    plain = eqx.filter_jit(function)

    # Made on first use, because asking XLA starts its backend, and an import must not.
    @functools.cache
    def lean() -> Callable[P, T]:
        options = lean_options()
        return eqx.filter_jit(function, compiler_options=options) if options else plain  # pyright: ignore

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        # Only the outermost `jit` can have options.
        return (lean() if runs_now((args, kwargs)) else plain)(*args, **kwargs)

    return call


def enable_cache(folder: str | os.PathLike | None = None) -> Path:
    """Keep compiled kernels on disk, so that later runs start sooner. Returns the folder.

    It changes JAX's own settings for this process. The folder can be deleted at any time. Use one
    that only you can write to, since JAX runs what it finds there.

    Args:
        folder: By default JAX's own if it has one, and otherwise `nfjax` in the user's cache
            folder, which is `$XDG_CACHE_HOME` or `~/.cache`.
    """
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "nfjax"
    chosen = folder or jax.config.values["jax_compilation_cache_dir"] or usual
    path = Path(chosen).expanduser().resolve()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    # JAX decides at its first compilation whether it has a cache.
    compilation_cache.reset_cache()
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", str(path))
    # By default it keeps only what took a second, and the many small kernels add up.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    return path
