"""No two batched LAPACK calls run at once, since before JAX 0.11.2 they can hang a CPU."""

import functools
import itertools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import plastic
from recorded import kernel_calls
from test_many_branches import bumps_near, many

import nfjax as nf
from nfjax._kernel import Kernel
from nfjax.solutions.batch_size import members_per_device
from nfjax.solutions.results import unwrap

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="Only a CPU calls LAPACK.")

_COMPUTATION = re.compile(r"^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_NAME = re.compile(r"%[\w.-]+")
_LAPACK = re.compile(r'= \(?\w+\[([\d,]*)\].*custom_call_target="(lapack_\w+)"')


def _batched_routine(instruction):
    found = _LAPACK.search(instruction)
    is_batched = found and math.prod(map(int, found[1].split(",")[:-2])) > 1
    return {found[2]} if is_batched else set()


def batched_routines(jitted, *arguments):
    """The batched routines of a program, and the pairs in which neither awaits the other."""
    bodies = dict(_COMPUTATION.findall(jitted.lower(*arguments).compile().as_text()))
    at_once = set()

    @functools.cache
    def routines_in(computation):
        routines, awaited = {}, {}
        for instruction in bodies[computation].splitlines():
            if not _NAME.search(instruction):
                continue
            name, *used = _NAME.findall(instruction)
            operands = [one for one in used if one in awaited]
            awaited[name] = set(routines.keys() & operands).union(*map(awaited.get, operands))
            inner = [routines_in(one) for one in used if one in bodies]
            if own := _batched_routine(instruction).union(*inner):
                routines[name] = own
        for first, second in itertools.combinations(routines, 2):
            if first not in awaited[second]:
                at_once.update(itertools.product(routines[first], routines[second]))
        return set().union(*routines.values())

    return set().union(*map(routines_in, bodies)), at_once


def in_each_kernel(calls):
    kernels = {call.key: call.arrays for call in calls}
    return [batched_routines(Kernel.of(key).jitted, *arrays) for key, arrays in kernels.items()]


def test_the_search_tells_calls_at_once_from_calls_in_turn():
    inverse, matrices = jnp.linalg.inv, np.ones((3, 5, 5))
    routines, at_once = batched_routines(jax.jit(lambda a: inverse(inverse(a))), matrices)
    assert routines and not at_once
    _, at_once = batched_routines(jax.jit(lambda a: inverse(a) + inverse(a + 1)), matrices)
    assert at_once


def test_the_kernels_of_one_solution_make_no_batched_call():
    model = plastic().replace(domain=nf.Ring())
    with kernel_calls() as calls:
        nf.find_steady_state(model, 0.0, points=8, progress=False)
    assert "_scales" in {call.name for call in calls}
    assert not any(routines for routines, _ in in_each_kernel(calls))


def test_a_batch_of_branches_makes_one_call_at_a_time(steady_bump):
    starts = bumps_near(steady_bump)
    with kernel_calls() as calls:
        many(starts, batch_size=2, devices=jax.devices()[:1])
    routines, at_once = zip(*in_each_kernel(calls), strict=True)
    assert any(routines) and not any(at_once)


def test_a_batch_of_gradients_makes_one_call_at_a_time(steady_bump):
    def size(gamma):
        return nf.solve(steady_bump.model.replace(gamma=gamma), steady_bump).coefficients.sum()

    gradients = jax.jit(jax.vmap(jax.value_and_grad(size)))
    routines, at_once = batched_routines(gradients, np.array([0.1, 0.11]))
    assert routines and not at_once


@pytest.mark.parametrize(("version", "members"), [((0, 10, 2), 1), ((0, 11, 2), 8)])
def test_the_devices_of_one_cpu_take_batches_only_where_that_is_safe(
    steady_bump, monkeypatch, version, members
):
    monkeypatch.setattr(jax, "__version_info__", version)
    start, cpu = unwrap(steady_bump), jax.devices("cpu")[0]
    assert members_per_device(start, 64, [cpu], 8) == 8
    assert members_per_device(start, 64, [cpu, cpu], 8) == members
