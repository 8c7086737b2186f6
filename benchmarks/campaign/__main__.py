"""Draw random models, and count those that nfjax gets right, flags, or gets quietly wrong."""

import argparse
import collections
import sys
import time
import warnings

import jax
import numpy as np

from ..sections import table
from . import fields, networks, own_models
from .checks import Outcome, Trial

# Each family's models in a hundred.
FAMILIES = {
    networks.mass: 14,
    networks.two_masses: 9,
    networks.delayed_mass: 6,
    own_models.rotators: 7,
    own_models.adapting: 4,
    fields.uniform_ring: 9,
    fields.uniform_torus: 5,
    fields.uniform_rhythm: 1,
    fields.ring_with_input: 6,
    fields.ring_with_short_range: 4,
    fields.theta_ring: 4,
    fields.torus_with_profile: 2,
    networks.symmetric_network: 8,
    networks.directed_network: 7,
    networks.chain: 6,
    networks.modular_network: 4,
    networks.delayed_network: 4,
}
_ROTA = [family for family, share in FAMILIES.items() for _ in range(share)]
# A stride with no factor of 100 visits every family early in a short run.
_STRIDE = 37
_COLUMNS = "Right", "Flagged", "Unchecked", "Quietly wrong"


def _arguments() -> argparse.Namespace:
    names = [family.__name__ for family in FAMILIES]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.campaign", description=__doc__)
    parser.add_argument("--seed", type=int, required=True)
    parser.add_argument("--models", type=int, default=1000)
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="FAMILY")
    parser.add_argument("--numbers", nargs="+", type=int, help="repeat these models alone")
    return parser.parse_args()


def _table(title: str, counts: dict[str, collections.Counter]) -> str:
    rows = [(name, *(row[outcome] for outcome in Outcome)) for name, row in counts.items()]
    return table((title, *_COLUMNS), *rows)


def main() -> int:
    options = _arguments()
    jax.config.update("jax_enable_x64", True)
    models = collections.defaultdict(collections.Counter)
    results = collections.defaultdict(collections.Counter)
    events = 0
    for family in (family for family in FAMILIES if family.__name__ in options.only):
        name, began = family.__name__, time.perf_counter()
        for number in options.numbers or range(options.models):
            if _ROTA[number * _STRIDE % len(_ROTA)] is not family:
                continue
            # A warning as the model is built excuses nothing later.
            with warnings.catch_warnings(action="ignore"):
                trial = Trial(family(np.random.default_rng([options.seed, number])))
            findings = list(trial.findings())
            for subject, outcome, note in findings:
                results[subject][outcome] += 1
                if outcome != Outcome.RIGHT:
                    print(f"  {name} {number}, {subject}: {outcome.name}: {note}", file=sys.stderr)
            models[name][max(finding.outcome for finding in findings)] += 1
            events += trial.events
        print(f"{name}: {time.perf_counter() - began:.0f} s", file=sys.stderr)
    models["all"] = sum(models.values(), collections.Counter())
    print(_table("Family", models), _table("Result", results), sep="\n\n")
    print(f"\nThe branches had {events} events.")
    return int(models["all"][Outcome.WRONG] > 0)


if __name__ == "__main__":
    sys.exit(main())
