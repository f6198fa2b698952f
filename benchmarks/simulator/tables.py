"""The CPU time to read one column of a huge table, beside numpy.loadtxt where that can read it."""

import tempfile
import time
from pathlib import Path

import numpy as np

from paropt import Output
from paropt.simulation.outputs.reading import read

CELLS = np.random.default_rng(0).normal(size=(5000, 6)).round(6)
HEADER = "node a b c d e f\n"
# The format of a cell, the header, the rows on a page, and loadtxt's arguments
LAYOUTS = {
    "fixed columns": ("{:14.6E}", HEADER, None, {}),
    "columns that touch": ("{:13.6E}", HEADER, None, {}),
    "CSV": (",{}", HEADER.replace(" ", ","), None, {"delimiter": ","}),
    "pages of 50 rows": ("{:14.6E}", f"\fRESULTS\n{HEADER}{'-' * 94}\n", 50, {}),
}


def write(path, size, cell, header, page):
    rows = ["".join(map(cell.format, row)) for row in CELLS.tolist()]
    count = written = 0
    with path.open("w") as file:
        while written < size:
            is_top = count % page == 0 if page else count == 0
            written += file.write(f"{header * is_top}{count:10d}{rows[count % len(rows)]}\n")
            count += 1
    return np.resize(CELLS[:, 2], count)


def misses(megabytes):
    print(f"{f'{megabytes} MB':<20} {'rows':>10} {'paropt, s':>10} {'loadtxt, s':>11}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        for name, (*layout, options) in LAYOUTS.items():
            expected = write(path, megabytes * 1e6, *layout)
            start = time.process_time()
            found = read(Output(path.name, column="c"), path.parent).value
            middle = time.process_time()
            try:
                np.loadtxt(path, skiprows=1, usecols=3, **options)
                peer = f"{time.process_time() - middle:.1f}"
            except ValueError:
                peer = "cannot"
            print(f"{name:<20} {len(found):>10,} {middle - start:>10.1f} {peer:>11}")
            if not np.array_equal(found, expected):
                yield f"The column of {name!r} is not what was written."
