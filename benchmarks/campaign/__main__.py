"""Draw random models, and count those that nfjax gets right, flags, or gets quietly wrong."""

import argparse
import collections
import functools
import itertools
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

from ..sections import table
from .checks import Outcome
from .families import FAMILIES, Report, check_family

_COLUMNS = "Right", "Flagged", "Unchecked", "Quietly wrong"


def _arguments() -> argparse.Namespace:
    names = list(FAMILIES)
    parser = argparse.ArgumentParser(prog="python -m benchmarks.campaign", description=__doc__)
    parser.add_argument("--seed", type=int, required=True)
    parser.add_argument("--models", type=int, default=1000)
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="FAMILY")
    parser.add_argument("--numbers", nargs="+", type=int, help="repeat these models alone")
    parser.add_argument("--processes", type=int, default=1, help="how many families run at once")
    return parser.parse_args()


def _reports(options: argparse.Namespace) -> list[Report]:
    numbers = options.numbers or range(options.models)
    check = functools.partial(check_family, seed=options.seed, numbers=numbers)
    if options.processes == 1:
        return list(itertools.chain(*map(check, options.only)))
    # JAX does not survive a fork.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.processes, context, max_tasks_per_child=1) as pool:
        return list(itertools.chain(*pool.map(check, options.only)))


def _table(title: str, counts: dict[str, collections.Counter]) -> str:
    rows = [(name, *(row[outcome] for outcome in Outcome)) for name, row in counts.items()]
    return table((title, *_COLUMNS), *rows)


def main() -> int:
    reports = _reports(_arguments())
    models = collections.defaultdict(collections.Counter)
    results = collections.defaultdict(collections.Counter)
    for report in reports:
        models[report.family][report.outcome] += 1
        for finding in report.findings:
            results[finding.subject][finding.outcome] += 1
    models["all"] = sum(models.values(), collections.Counter())
    print(_table("Family", models), _table("Result", results), sep="\n\n")
    print(f"\nThe branches had {sum(report.events for report in reports)} events.")
    return int(models["all"][Outcome.WRONG] > 0)


if __name__ == "__main__":
    sys.exit(main())
