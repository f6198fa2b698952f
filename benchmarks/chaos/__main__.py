"""Runs the chaos test of the suite for many seeds: python -m benchmarks.chaos --runs 200

On Ray, which is to have no way out: .ci/loopback-only python -m benchmarks.chaos --backend ray
"""

import argparse
import contextlib
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2] / "tests" / "support"))

from chaos import KINDS, chaos_run, kind_of
from ray_nodes import FragileRay

from tests.conftest import ray_may_start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--backend", choices=["processes", "ray"], default="processes")
    options = parser.parse_args()
    if options.backend == "ray" and not ray_may_start():
        parser.error("Ray probes cloud metadata addresses: run this under .ci/loopback-only")
    seeds = range(options.first_seed, options.first_seed + options.runs)
    harm, failed = Counter(), []
    with FragileRay() if options.backend == "ray" else contextlib.nullcontext() as ray:
        for seed in seeds:
            with tempfile.TemporaryDirectory() as folder:
                try:
                    harm += chaos_run(seed, Path(folder), ray)
                except Exception:
                    print(f"Seed {seed}:", traceback.format_exc(), file=sys.stderr)
                    failed.append(seed)
    print(f"{len(seeds) - len(failed)} of {len(seeds)} runs passed.")
    for kind in KINDS:
        own = [seed for seed in seeds if kind_of(seed) == kind]
        print(f"{kind}: {len(set(own) - set(failed))} of {len(own)}")
    print(*(f"{what}: {count}" for what, count in sorted(harm.items())), sep="\n")
    sys.exit(f"Failed seeds: {failed}" if failed else 0)


if __name__ == "__main__":
    main()
