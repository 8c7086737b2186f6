"""Comparing one neural mass with a recording, under another commit and under this one."""

import time

import numpy as np

import nfjax as nf

from .tables import Context, checkout, seconds, table
from .timing import Result
from .worker import measure

SAMPLES = (100, 500, 2000)
_SIGMA = 0.02
_REPEATS = 7


def compare() -> Result:
    """The processor time of a warm comparison, and its sum of squares, for each size."""
    link = nf.Connection(0, 0, -20.0, synapse=nf.ExponentialSynapse(0.5))
    model = nf.QIFField([nf.Population(4.0, 0.3)], [link])
    orbit = nf.find_orbit(model, model.state(rate=0.2, voltage=-0.5), progress=False)
    found = {"times": [], "losses": []}
    for count in SAMPLES:
        t = 0.1 * np.arange(count)
        noise = _SIGMA * np.random.default_rng(1).normal(size=count)
        recording = nf.Recording(np.ravel(orbit.firing_rate(t + 0.4)) + noise, t=t, sigma=_SIGMA)
        times = []
        for _ in range(1 + _REPEATS):
            began = time.process_time()
            loss = float(np.sum(np.asarray(recording.residuals(orbit)) ** 2))
            times.append(time.process_time() - began)
        found["times"].append(float(np.median(times[1:])))
        found["losses"].append(loss)
    return found


def recording(context: Context) -> str:
    """A recording against an orbit, warm"""
    folder = checkout(context)
    if folder is None:
        return f"Skipped: git does not have the commit {context.against}."
    then = measure("recording.compare", package=folder)
    now = measure("recording.compare")
    np.testing.assert_allclose(now["losses"], then["losses"], rtol=1e-7)
    rows = [
        (count, seconds(old), seconds(new), f"{old / new:.0f}")
        for count, old, new in zip(SAMPLES, then["times"], now["times"], strict=True)
    ]
    return table(("Samples", context.against, "Now", "Then ÷ now"), *rows)
