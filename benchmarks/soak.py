"""Seeded random mixes of pack, board, settings, commands and faults, checked against the model's truth.

python benchmarks/soak.py                      2000 runs, on every processor
python benchmarks/soak.py --seed 417 --runs 1  one run again, with all that happened in it
"""

import argparse
import sys
from collections import Counter
from functools import partial

from evencell_host.scenario.batch import Report, run_jobs
from evencell_host.soak import Outcome, run_trial


def at_least_one(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"needs a whole number from 1 up, not '{text}'")
    return int(text)


def job(seed: int, report: Report) -> Outcome:
    outcome = run_trial(seed)
    if outcome.breach:
        print(f"seed {seed}, {outcome.board}, at {outcome.seconds:.3f} s: {outcome.breach}", flush=True)
    return outcome


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=at_least_one, default=2000, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="of the first run; the others count up from it")
    parser.add_argument("--jobs", type=at_least_one, help="processes; default: one for each processor")
    options = parser.parse_args()

    seeds = range(options.seed, options.seed + options.runs)
    outcomes = run_jobs("soak", [partial(job, seed) for seed in seeds], options.jobs)
    if options.runs == 1:
        print(outcomes[0].board, *outcomes[0].story, sep="\n")
    failed = [outcome for outcome in outcomes if outcome.breach]

    hours, boards = sum(outcome.seconds for outcome in outcomes) / 3600, {outcome.board for outcome in outcomes}
    print(f"\n{len(outcomes)} runs on {len(boards)} boards, {hours:.1f} virtual hours. Runs that gave a check work:")
    for check, runs in sorted(Counter(check for outcome in outcomes for check in +outcome.provoked).items()):
        print(f"  {check:22} {runs:5}")
    print(f"{len(failed)} failed" + (f"; see one with --seed {failed[0].seed} --runs 1" if failed else ""))
    return bool(failed)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
