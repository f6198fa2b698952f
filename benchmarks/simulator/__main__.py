"""Simulators: what paropt adds to their time, how fast it reads their tables, and a real design.

python -m benchmarks.simulator [overhead] [tables] [truss]
"""

import argparse
import sys

from benchmarks.simulator import overhead, tables, truss


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="overhead|tables|truss", help="by default, all")
    parser.add_argument("--points", type=int, default=300)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--megabytes", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    parts = {
        "overhead": lambda: overhead.misses(options.points, options.repeats),
        "tables": lambda: tables.misses(options.megabytes),
        "truss": lambda: truss.misses(options.seeds),
    }
    for unknown in set(options.parts) - parts.keys():
        parser.error(f"there is no part {unknown!r}")
    missed = [miss for name in options.parts or parts for miss in parts[name]()]
    sys.exit("\n".join(missed) or None)


if __name__ == "__main__":
    main()
