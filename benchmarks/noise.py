"""Noisy simulation and the covariance on 90 nodes, against vbjax at equal accuracy.

A step is accurate enough if it gives the variances of the rates to 1%. That bias is measured
without sampling error. Under weak noise, the variance that a scheme gives is the sum of the squared
derivatives of a late rate in all the kicks before it, and `covariance` has the true value.
"""

import importlib.util
import math

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import nfjax as nf

from .tables import Context, seconds, table
from .timing import Result, warm
from .worker import measure

NODES = 90
STRENGTH = -4.0
DELTA = 1.0
NOISE = 0.1
ACCURACY = 0.01
# The length of a timed run, and the time after which a kick has died away.
DURATION = 1000.0
MEMORY = 24.0
# The steps that are tried, as the numbers of them in a unit of time.
LADDER = range(4, 33)
# The nodes whose variance is checked.
CHECKED = np.array([0, 22, 45, 67, 89])
PATH = "connections.0.weight"


class Case:
    """A made-up connectome at rest, with or without 8100 different delays."""

    def __init__(self, delayed: bool):
        places = np.random.default_rng(0).uniform(size=(NODES, 3))
        distances = np.linalg.norm(places[:, None] - places, axis=-1)
        weights = np.exp(-6 * distances) * (distances > 0)
        self.weights = weights / weights.sum(axis=1, keepdims=True)
        self.delays = distances if delayed else None
        self.eta = np.linspace(1.0, 2.0, NODES)
        link = nf.Connection(0, 0, STRENGTH, nf.MatrixKernel(self.weights, self.delays))
        self.model = nf.QIFField([nf.Population(self.eta, DELTA)], [link], domain=nf.Network(NODES))
        self.rest = nf.find_steady_state(self.model, 0.0, progress=False)
        self.variances = np.diagonal(nf.covariance(self.rest, NOISE)[0, :, 0])

    def ours(self, model: nf.QIFField, duration: float, per_unit: int, noise: float, key):
        options = {"dt": 1.0, "step": 1 / per_unit, "noise": noise, "key": key}
        return nf.simulate(model, self.rest, duration, **options).firing_rate()[:, 0]

    def peer(self, per_unit: int):
        from .peers.network_vbjax import simulator

        rest = np.concatenate([self.rest.firing_rate(), self.rest.voltage()])
        return simulator(self.eta, DELTA, self.weights, self.delays, rest, NOISE, 1 / per_unit)

    def _bias(self, last_rates, per_unit: int, dtype: type) -> float:
        none = np.zeros((round(MEMORY * per_unit), NODES), dtype)
        slopes = jax.jit(jax.jacrev(lambda kicks: last_rates(kicks)[-1, CHECKED]))(none)
        return float(abs((slopes**2).sum(axis=(1, 2)) / self.variances[CHECKED] - 1).max())

    def our_bias(self, per_unit: int) -> float:
        def rates(kicks):
            # A current that is held for each step enters just as the noise does.
            current = nf.Stimulus(NOISE * math.sqrt(per_unit) * kicks, 1 / per_unit, hold=True)
            model = self.model.replace(forcing=current)
            return self.ours(model, MEMORY, per_unit, 1e-12, jax.random.key(0))

        return self._bias(rates, per_unit, float)

    def peer_bias(self, per_unit: int) -> float:
        run = self.peer(per_unit)
        return self._bias(lambda kicks: run(np.float32(STRENGTH), kicks), per_unit, np.float32)


def _longest_step(bias) -> tuple[int, float]:
    for per_unit in LADDER:
        error = bias(per_unit)
        if error <= ACCURACY:
            return per_unit, error
    raise AssertionError(f"No step is accurate enough; the last has a bias of {error:.1e}.")


def compare(delayed: bool) -> Result:
    from .peers.network_vbjax import kicks

    case = Case(delayed)
    key = jax.random.key(0)
    our_steps, our_bias = _longest_step(case.our_bias)
    peer_steps, peer_bias = _longest_step(case.peer_bias)
    peer_run = case.peer(peer_steps)

    # Each gives the variances from a rate in each unit of time, and draws its own noise.
    def ours(strength, key):
        model = case.model.replace({PATH: strength})
        return case.ours(model, DURATION, our_steps, NOISE, key)[round(MEMORY) :].var(axis=0)

    def peer(strength, key):
        rates = peer_run(strength, kicks(key, round(DURATION * peer_steps), NODES))
        return rates[round(MEMORY * peer_steps) :: peer_steps].var(axis=0)

    def exact(strength):
        state = nf.solve(case.model.replace({PATH: strength}), case.rest)
        return jnp.diagonal(nf.covariance(state, NOISE, tol=ACCURACY)[0, :, 0])

    assert_allclose(exact(STRENGTH), case.variances, rtol=ACCURACY)

    def timed(function, *arguments) -> tuple[float, float, float]:
        value = jax.jit(function)
        gradient = jax.jit(jax.value_and_grad(lambda *given: function(*given).mean()))
        slope = float(gradient(*arguments)[1])
        return warm(lambda: value(*arguments)), warm(lambda: gradient(*arguments)), slope

    times = {
        "ours": timed(ours, STRENGTH, key),
        "peer": timed(peer, np.float32(STRENGTH), key),
        "exact": timed(exact, STRENGTH),
    }
    # The scatter of a run's variances says how long a run gives them to 1%.
    errors = {}
    for name, function, strength in (
        ("ours", ours, STRENGTH),
        ("peer", peer, np.float32(STRENGTH)),
    ):
        run = jax.jit(function)
        ratios = np.array([run(strength, jax.random.key(n)) for n in range(8)]) / case.variances
        assert abs(ratios.mean() - 1) < 2 * ACCURACY
        errors[name] = ratios.std(axis=0, ddof=1).mean()
        assert_allclose(times[name][2], times["exact"][2], rtol=0.2)
    return {
        "steps": (our_steps, peer_steps),
        "biases": (our_bias, peer_bias),
        "times": times,
        "runs": float(errors["peer"] / ACCURACY) ** 2,
    }


def noise(context: Context) -> str:
    """Noise on 90 nodes, against vbjax"""
    if importlib.util.find_spec("vbjax") is None:
        return "Skipped: this needs `pip install vbjax`."
    steps = [("Delays", "nfjax's step", "Its bias", "vbjax's step", "Its bias")]
    rows = [("Delays", "Job", "nfjax", "vbjax", "vbjax ÷ nfjax")]
    for delays, delayed in (("none", False), ("8100", True)):
        found = measure("noise.compare", delayed=delayed)
        (ours, peer), biases, times = found["steps"], found["biases"], found["times"]
        steps.append((delays, f"1/{ours}", f"{biases[0]:.2%}", f"1/{peer}", f"{biases[1]:.2%}"))
        jobs = (
            (f"A simulation to t = {DURATION:g}", "ours", 0, 1.0),
            ("Its gradient", "ours", 1, 1.0),
            (
                f"The covariance, against t = {found['runs'] * DURATION:,.0f}",
                "exact",
                0,
                found["runs"],
            ),
            ("Its gradient", "exact", 1, found["runs"]),
        )
        for job, side, column, runs in jobs:
            our_time = times[side][column]
            peer_time = runs * times["peer"][column]
            ratio = f"{peer_time / our_time:.3g}"
            rows.append((delays, job, seconds(our_time), seconds(peer_time), ratio))
    return f"{table(*steps)}\n\n{table(*rows)}"
