"""Which family each model of a campaign comes from, and the run through one family."""

import sys
import time
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from . import fields, moving, networks, own_models
from .checks import Finding, Outcome, Trial

# Each family's models in a hundred. The slowest come first, so that processes finish together.
_SHARES = {
    fields.uniform_ring: 9,
    fields.uniform_torus: 5,
    own_models.adapting: 4,
    networks.delayed_mass: 6,
    own_models.rotators: 7,
    networks.symmetric_network: 8,
    networks.mass: 11,
    moving.travelling_bump: 2,
    moving.drifting_bump: 1,
    fields.uniform_rhythm: 1,
    fields.ring_with_input: 6,
    networks.delayed_network: 4,
    networks.modular_network: 4,
    networks.chain: 6,
    networks.directed_network: 7,
    networks.two_masses: 9,
    fields.ring_with_short_range: 4,
    fields.theta_ring: 4,
    fields.torus_with_profile: 2,
}
FAMILIES = {family.__name__: family for family in _SHARES}
_ROTA = [family.__name__ for family, share in _SHARES.items() for _ in range(share)]
# A stride with no factor of 100 visits every family early in a short run.
_STRIDE = 37


class Report(NamedTuple):
    """What the checks of one model have found."""

    family: str
    findings: list[Finding]
    events: int

    @property
    def outcome(self) -> Outcome:
        return max(finding.outcome for finding in self.findings)


def _check_model(family: str, seed: int, number: int) -> Report:
    began = time.perf_counter()
    # A warning as the model is built excuses nothing later.
    with warnings.catch_warnings(action="ignore"):
        trial = Trial(FAMILIES[family](np.random.default_rng([seed, number])))
    findings = list(trial.findings())
    report = Report(family=family, findings=findings, events=trial.events)
    lines = [f"{family} {number}: {report.outcome.name}, {time.perf_counter() - began:.1f} s"]
    for subject, outcome, note in findings:
        if outcome != Outcome.RIGHT:
            lines.append(f"  {subject}: {outcome.name}: {note}")
    print("\n".join(lines), file=sys.stderr, flush=True)
    return report


def check_family(family: str, seed: int, numbers: Sequence[int]) -> list[Report]:
    """Check the models of one family among `numbers`. They share their compiled code."""
    jax.config.update("jax_enable_x64", True)
    own = [number for number in numbers if _ROTA[number * _STRIDE % len(_ROTA)] == family]
    return [_check_model(family, seed, number) for number in own]
