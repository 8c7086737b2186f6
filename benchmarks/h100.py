"""Counting the launches and the waits that a program would have on an H100, with no GPU at hand.

XLA compiles for a described device. Its optimised HLO has one operation for each launch, but does
not say how often a loop of unknown length turns, or which way a branch goes. So the program first
runs on the CPU, with a counter in each loop and branch. Every call of a jitted function is noted,
and each is then compiled for the H100 and weighed with those counts.

The host waits once for each test of a loop of unknown length, and for each branch. It also waits
for a result that it reads. That is counted as one wait for every call, which is an upper bound.

`install` must be called before nfjax is imported. It works with any release.
"""

import collections
import contextlib
import functools
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import eval_context
from jax.experimental import topologies
from jax.extend.core import get_opaque_trace_state

NEEDS = (
    "It needs Python 3.12 or later, `ptxas` on the PATH, and `pip install --no-deps "
    "jax-cuda13-pjrt jax-cuda13-plugin` at the version of JAX."
)
# The card's data sheet, in the form that XLA reads.
_CARD = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 49152,
    "shared_memory_per_block_optin": 232448,
    "shared_memory_per_core": 233472,
    "threads_per_core_limit": 2048,
    "core_count": 132,
    "fpus_per_core": 128,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "memory_bandwidth": 3352320000000,
    "l2_cache_size": 50 * 2**20,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 85049802752,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
}
_TARGET = (
    f"gpu_device_info {{ {' '.join(f'{name}: {value}' for name, value in _CARD.items())} "
    'cuda_compute_capability { major: 9 minor: 0 } } platform_name: "CUDA" '
    "dnn_version_info { major: 9 minor: 22 } runtime_version { major: 13 minor: 0 } "
    'device_description_str: "NVIDIA H100 80GB HBM3"'
)
# Operations that only name or regroup memory.
_FREE = {
    "parameter",
    "constant",
    "get-tuple-element",
    "tuple",
    "bitcast",
    "opt-barrier",
    "after-all",
}

with eval_context():
    _OUTERMOST = get_opaque_trace_state()


@functools.cache
def device() -> Any | None:
    """The described card, or None if this installation cannot compile for it."""
    try:
        topology = topologies.get_topology_desc(
            "h100", "cuda", target_config=_TARGET, topology="1x1x1"
        )
    except Exception:
        return None
    return topology.devices[0]


class Count(NamedTuple):
    launches: float = 0.0
    waits: float = 0.0

    def plus(self, other: "Count", times: float = 1.0) -> "Count":
        return Count(self.launches + times * other.launches, self.waits + times * other.waits)


class _Record:
    """What the run on the CPU has shown."""

    # Whether traces get their counters.
    counting = True
    # How often each loop or branch was reached, and how often its body or its true side ran.
    reached: collections.Counter = collections.Counter()
    taken: collections.Counter = collections.Counter()
    # How often each jitted function was called with each kind of arguments.
    calls: collections.Counter = collections.Counter()


def _site() -> str:
    """A name for the place from which a loop is being traced, which is the same in every trace."""
    frame = sys._getframe(2)
    places = []
    while frame is not None and len(places) < 6:
        if "/jax/" not in frame.f_code.co_filename and frame.f_code.co_filename != __file__:
            places.append((frame.f_code.co_filename, frame.f_lineno))
        frame = frame.f_back
    return f"site{zlib.crc32(repr(places[:2]).encode())}"


def _tick(counter: collections.Counter, site: str) -> None:
    if _Record.counting:
        jax.debug.callback(lambda: counter.update([site]))


def _counted(control: Callable, body_place: int) -> Callable:
    """A loop or a branch that counts how often it runs the function at one of its arguments."""

    def counted(*args: Any, **kwargs: Any) -> Any:
        has_fixed_length = body_place == 2 and all(isinstance(n, int) for n in args[:2])
        if has_fixed_length or len(args) <= body_place:
            return control(*args, **kwargs)
        site = _site()

        def body(*state: Any) -> Any:
            _tick(_Record.taken, site)
            return args[body_place](*state)

        _tick(_Record.reached, site)
        with jax.named_scope(site):
            return control(*args[:body_place], body, *args[body_place + 1 :], **kwargs)

    return counted


class _Array(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


class _Noted:
    """A jitted function whose calls are noted."""

    def __init__(self, jitted: Any):
        self.jitted = jitted
        functools.update_wrapper(self, jitted, updated=())

    def __getattr__(self, name: str) -> Any:
        return getattr(self.jitted, name)

    def __get__(self, instance: object, owner: type | None = None) -> Callable:
        return self if instance is None else functools.partial(self, instance)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if get_opaque_trace_state() == _OUTERMOST:
            leaves, tree = jax.tree.flatten((args, kwargs))
            kinds = (_Array(x.shape, x.dtype) if hasattr(x, "dtype") else x for x in leaves)
            _Record.calls[self, tree, tuple(kinds)] += 1
        return self.jitted(*args, **kwargs)


def install() -> None:
    jit = jax.jit

    def noted_jit(function: Callable, **options: Any) -> _Noted:
        # A CPU's options mean nothing to a GPU's compiler.
        options.pop("compiler_options", None)
        return _Noted(jit(function, **options))

    jax.jit = noted_jit
    jax.lax.while_loop = _counted(jax.lax.while_loop, body_place=1)
    jax.lax.fori_loop = _counted(jax.lax.fori_loop, body_place=2)
    jax.lax.cond = _counted(jax.lax.cond, body_place=1)


def _computations(text: str) -> dict[str, list[tuple[str, str]]]:
    """Each computation of an HLO module, as its operations' kinds and lines."""
    found: dict[str, list[tuple[str, str]]] = {}
    current = None
    for line in text.splitlines():
        if line.endswith("{") and not line.startswith((" ", "HloModule")):
            name = "ENTRY" if line.startswith("ENTRY") else line.split()[0].lstrip("%")
            current = found.setdefault(name, [])
        elif current is not None:
            kind = re.search(r" = .*?[\]})] ([a-z][\w-]*)\(", line)
            if kind:
                current.append((kind[1], line))
    return found


def _mean_turns(line: str) -> float:
    """How often the body of this loop, or the true side of this branch, ran when it was reached."""
    name = re.search(r'op_name="([^"]*)"', line)
    sites = re.findall(r"site\d+", name[1]) if name else []
    if not sites:
        raise RuntimeError(f"A loop or a branch has no counter: {line[-300:]}")
    return _Record.taken[sites[-1]] / max(_Record.reached[sites[-1]], 1)


def _count_module(text: str) -> Count:
    computations = _computations(text)

    def named(attribute: str, line: str) -> Count:
        return of(re.search(rf"{attribute}=%?([\w.-]+)", line)[1])

    def of_operation(kind: str, line: str) -> Count:
        if kind == "call":
            return named("to_apply", line)
        if kind == "while":
            known = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            if known:
                return Count().plus(named("body", line), int(known[1]))
            turns = _mean_turns(line)
            tests = Count().plus(named("condition", line).plus(Count(waits=1)), turns + 1)
            return tests.plus(named("body", line), turns)
        if kind == "conditional":
            listed = re.search(r"branch_computations=\{([^}]*)", line)
            if listed:
                if_false, if_true = map(of, re.findall(r"[\w.-]+", listed[1]))
            else:
                if_false = named("false_computation", line)
                if_true = named("true_computation", line)
            share = _mean_turns(line)
            return Count(waits=1).plus(if_true, share).plus(if_false, 1 - share)
        return Count(launches=kind not in _FREE)

    @functools.cache
    def of(name: str) -> Count:
        parts = (of_operation(kind, line) for kind, line in computations[name])
        return functools.reduce(Count.plus, parts, Count())

    return of("ENTRY")


@functools.cache
def _compiled(function: _Noted, tree: Any, leaves: tuple) -> str:
    there = jax.sharding.SingleDeviceSharding(device())
    abstract = [
        jax.ShapeDtypeStruct(*leaf, sharding=there) if isinstance(leaf, _Array) else leaf
        for leaf in leaves
    ]
    args, kwargs = jax.tree.unflatten(tree, abstract)
    lowered = function.jitted.lower(*args, **kwargs)
    return lowered.compile({"xla_gpu_autotune_level": 0}).as_text()


@contextlib.contextmanager
def _without_counters() -> Iterator[None]:
    _Record.counting = False
    jax.clear_caches()
    try:
        yield
    finally:
        _Record.counting = True
        jax.clear_caches()


def count(program: Callable[[], object]) -> dict[str, Count]:
    """The launches and waits of a program, by the name of the jitted function that has them."""
    for counter in (_Record.reached, _Record.taken, _Record.calls):
        counter.clear()
    jax.block_until_ready(program())
    jax.effects_barrier()
    counts: dict[str, Count] = collections.defaultdict(Count)
    with _without_counters():
        for (function, tree, leaves), times in list(_Record.calls.items()):
            if any(isinstance(leaf, _Array) for leaf in leaves):
                one_call = _count_module(_compiled(function, tree, leaves)).plus(Count(waits=1))
                counts[function.__name__] = counts[function.__name__].plus(one_call, times)
    return dict(counts)
