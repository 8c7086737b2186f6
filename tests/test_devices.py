"""Several devices, several processes, and what a GPU would be given to run.

Run as a program, this file is one process of a sweep and of a list of branches.
"""

import os
import re
import socket
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest
from cases import theta
from numpy.testing import assert_allclose
from recorded import kernel_calls
from test_many_branches import assert_same_branches, bumps_near, many

import nfjax as nf
from nfjax.equations.resolution import Resolution
from nfjax.solutions.results import unwrap, wrap
from nfjax.solutions.solution import Solution
from nfjax.sweeping.batches import Batches, Members, solve_batch

pytestmark = pytest.mark.slow

# The last value is beyond the end of the branch.
GRID = {"eta0": [-0.65, -0.8, -0.9, -3.0], "gamma": [0.01, 0.015]}


def numbers(orbit, **options):
    result = nf.sweep(orbit, GRID, progress=False, **options)
    return result.map(lambda member: np.append(member.coefficients, member.period))


def join(rank, port=None):
    """Become one of two processes, or without a port one process with two devices."""
    jax.config.update("jax_enable_x64", True)
    if port is not None:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(rank),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    assert jax.device_count() == 2 and jax.local_device_count() == (1 if port else 2)


def main(folder, rank, port=None):
    join(rank, port)
    saved = np.load(f"{folder}/start.npz")
    orbit = wrap(Solution.of(theta(), saved["series"], saved["period"], Resolution(256, 10, 64)))
    np.save(f"{folder}/{rank}.npy", numbers(orbit, batch_size=2))
    starts = bumps_near(nf.load(f"{folder}/bump.npz"))
    branches = many(starts, batch_size=2, checkpoint=f"{folder}/run.npz")
    nf.save(f"{folder}/branches-{rank}.npz", branches)


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def run_on_two_devices(program, folder, processes, timeout=600):
    """Run a file that calls `join`, in one process or in two."""
    # A proxy would take the connection to the coordinator elsewhere.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(2 // processes)}
    port = [str(free_port())] if processes == 2 else []
    workers = [
        subprocess.Popen([sys.executable, program, folder, str(rank), *port], env=environment)
        for rank in range(processes)
    ]
    try:
        assert [worker.wait(timeout=timeout) for worker in workers] == [0] * processes
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()


@pytest.mark.parametrize("processes", [1, 2])
def test_two_devices_give_the_numbers_of_one(coarse, steady_bump, tmp_path, processes):
    np.savez(tmp_path / "start.npz", series=coarse.coefficients, period=coarse.period)
    nf.save(tmp_path / "bump.npz", steady_bump)
    run_on_two_devices(__file__, tmp_path, processes)
    branches = many(bumps_near(steady_bump))
    for name in ["run", *(f"branches-{rank}" for rank in range(processes))]:
        assert_same_branches(nf.load(tmp_path / f"{name}.npz"), branches)
    assert not list(tmp_path.glob("run.npz.*"))
    expected = numbers(coarse, devices=jax.devices()[:1])
    assert np.isfinite(expected[:3]).all() and np.isnan(expected[3]).all()
    for rank in range(processes):
        found = np.load(tmp_path / f"{rank}.npy")
        assert_allclose(found, expected, rtol=0, atol=1e-10)


def custom_calls(platform, function, *arguments):
    """The custom calls and host transfers in the program for a platform."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    traced = jax.jit(lambda arrays: function(*eqx.combine(arrays, rest))).trace(arrays)
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    return set(re.findall(r"(?<=custom_call @)\w+|stablehlo\.(?:send|recv|infeed|outfeed)", text))


def on_host(calls):
    return [call for call in calls if re.search("callback|lapack|stablehlo", call)]


def test_the_search_for_callbacks_can_find_one():
    # For the CPU, because without a GPU a callback cannot be lowered for CUDA at all.
    calls = custom_calls("cpu", lambda x: eqx.error_if(x, x < 0, "negative"), np.ones(()))
    assert on_host(calls)


@pytest.mark.parametrize("program", ["solve", "gradient", "sweep"])
def test_lowers_for_cuda_without_host_callbacks(coarse, program):
    model, series, period = coarse.model, coarse.coefficients, coarse.period
    at_rest = {"rotation": np.zeros(1), "velocity": np.zeros((1, 1))}
    guesses = Members(np.array([[-0.7]]), np.array([series]), np.array([period]), **at_rest)
    batches = Batches(unwrap(coarse), ("eta0",), 4, None, 4)
    calls = custom_calls(
        "cuda",
        *{
            "solve": (nf.solve, model, coarse),
            "gradient": (eqx.filter_grad(lambda m, o: nf.solve(m, o).period), model, coarse),
            "sweep": (solve_batch, *batches.arguments(guesses, guesses.values)),
        }[program],
    )
    assert any(call.startswith("cusolver") for call in calls)
    assert not on_host(calls)


def test_every_kernel_of_a_branch_lowers_for_cuda_without_host_callbacks(alternating):
    with kernel_calls() as recorded:
        nf.continue_branch(alternating, "eta0", bounds=(-0.75, -0.5), progress=False)
    kernels = {call.key: call for call in recorded}
    assert {"factorised", "_propagate_lanes", "_maps"} <= {call.name for call in recorded}
    calls = set()
    for key, call in kernels.items():
        args, kwargs = key.arguments.fill(call.arrays)

        def arrays_of_result(args, kwargs, function=key.function):
            return eqx.filter(function(*args, **kwargs), eqx.is_array)

        calls |= custom_calls("cuda", arrays_of_result, args, kwargs)
    assert any(call.startswith("cusolver") for call in calls)
    assert not on_host(calls)


if __name__ == "__main__":
    main(*sys.argv[1:])
