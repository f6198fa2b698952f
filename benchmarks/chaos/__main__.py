"""Runs the chaos test of the suite for many seeds: python -m benchmarks.chaos --runs 200"""

import argparse
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2] / "tests" / "support"))

from chaos import chaos_run


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--backend", choices=["processes", "ray"], default="processes")
    options = parser.parse_args()
    harm, failed = Counter(), []
    for seed in range(options.first_seed, options.first_seed + options.runs):
        with tempfile.TemporaryDirectory() as folder:
            try:
                harm += chaos_run(seed, Path(folder), options.backend)
            except AssertionError:
                traceback.print_exc()
                failed.append(seed)
    print(f"{options.runs - len(failed)} of {options.runs} runs ended as the undisturbed one.")
    print(*(f"{what}: {count}" for what, count in sorted(harm.items())), sep="\n")
    sys.exit(f"Failed seeds: {failed}" if failed else 0)


if __name__ == "__main__":
    main()
