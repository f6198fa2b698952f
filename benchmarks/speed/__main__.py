"""What the scheduler and the back ends cost, each beside a peer in the same run.

    .ci/loopback-only python -m benchmarks.speed [PART ...]

Run it on an idle machine. A figure is the median of turns taken with its peer; they are many and
short, as a virtual machine's speed drifts by the second. Start-up is left out of every rate, and
reported apart.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import paropt
from benchmarks.speed.peak import peak_memory
from benchmarks.speed.tools import (
    BATCH,
    BOX,
    no_op,
    random_batches,
    row,
    seconds_a_point,
    take_turns,
)


def scipy_de(points, workers=1, updating="deferred"):
    from scipy.optimize import differential_evolution

    stamps = []
    differential_evolution(
        no_op,
        BOX,
        popsize=BATCH // len(BOX),
        maxiter=points // BATCH,
        tol=-1,
        polish=False,
        rng=1,
        workers=workers,
        updating=updating,
        callback=lambda intermediate_result: stamps.append(time.perf_counter()),
    )
    return (stamps[-1] - stamps[0]) / (len(stamps) - 1) / BATCH


def journalled(points, **options):
    with tempfile.TemporaryDirectory() as folder:
        return seconds_a_point(no_op, points, run_dir=folder, **options)


def overhead():
    pool = {"backend": "processes", "workers": 2}
    serial, de, de_default, processes, journal, de_pool = take_turns(
        lambda: seconds_a_point(no_op, 40_000, backend="serial"),
        lambda: scipy_de(20_000),
        lambda: scipy_de(5_000, updating="immediate"),
        lambda: seconds_a_point(no_op, 30_000, **pool),
        lambda: journalled(30_000, **pool),
        lambda: scipy_de(5_000, workers=2),
        turns=21,
    )
    for name, ours, peer, bar in [
        ("serial / SciPy DE, default", serial, de_default, 0.5),
        ("serial / SciPy DE, a generation at once", serial, de, 0.5),
        ("processes / SciPy DE, workers=2", processes, de_pool, 0.35),
        ("processes with a journal / the same", journal, de_pool, 0.5),
    ]:
        row(name, f"{ours * 1e6:.1f} / {peer * 1e6:.1f} µs = {ours / peer:.2f}", f"<= {bar}")


def burn(_, loops):
    return float(sum(i * i for i in range(loops)))


def burn_alone(count, loops):
    began = time.perf_counter()
    for _ in range(count):
        burn(None, loops)
    return (time.perf_counter() - began) / count


def cpu_bound():
    loops = int(200_000 * 0.02 / burn_alone(20, 200_000))

    def independent():
        with ProcessPoolExecutor(2) as pool:
            return 1 / sum(1 / each for each in pool.map(burn_alone, [60] * 2, [loops] * 2))

    one, two, ours = take_turns(
        lambda: burn_alone(20, loops),
        independent,
        lambda: seconds_a_point(burn, 200, args=(loops,), workers=2),
        turns=31,
    )
    figures = f"{one / ours:.2f} / {one / two:.2f} = {two / ours:.2f}"
    row("20 ms of CPU: speed-up / two independent processes", figures, ">= 0.95")


def nap(x):
    time.sleep(0.05)
    return 0.0


def sleeps():
    [ours] = take_turns(lambda: seconds_a_point(nap, 1600, batch=32, skip=20, workers=16), turns=3)
    row("16 processes, 50 ms sleeps: efficiency", f"{0.05 / 16 / ours:.1%}", ">= 90 %")


def uneven(x):
    time.sleep(0.05 * np.random.default_rng(paropt.current_evaluation().seed).lognormal(0, 0.8))
    return float((x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2)


def with_barriers(solver):
    """The same solver, with the batches of all strands joined into one that waits for its last."""

    def lockstep(strands):
        results, answers = [None] * len(strands), dict.fromkeys(range(len(strands)))
        while answers:
            asked = {}
            for j, answer in answers.items():
                try:
                    asked[j] = np.atleast_2d(strands[j].send(answer))
                except StopIteration as stop:
                    results[j] = stop.value
            values = (yield np.concatenate(list(asked.values()))) if asked else []
            ends = np.cumsum([len(points) for points in asked.values()], dtype=int)
            answers = dict(zip(asked, np.split(values, ends), strict=False))
        return results

    def flat(search):
        answer = None
        while True:
            try:
                request = search.send(answer)
            except StopIteration as stop:
                return stop.value
            if isinstance(request, paropt.Fork):
                answer = yield from lockstep([flat(strand) for strand in request.strands])
            else:
                answer = yield request

    return lambda problem, rng: flat(solver.search(problem, rng))


def strands():
    dqmp = paropt.DQMP(population=64)
    for name, solver, bar in [("strands", dqmp, ">= 85 %"), ("barriers", with_barriers(dqmp), "")]:
        options = {"solver": solver, "workers": 16, "seed": 1, "max_evals": 10_000}
        result = paropt.minimize(uneven, [(-6, 6)] * 2, **options)
        figures = f"{result.utilization:.1%} busy over {result.nfev} points"
        row(f"DQMP, 64 members, 16 workers, uneven: {name}", figures, bar)


def on_ray():
    from benchmarks.speed.on_ray import compare

    compare(nap)


def start_up():
    call = "paropt.minimize(lambda x: time.time(), [(0, 1)], max_evals=2)"
    script = f"import paropt, time; print({call}.fun)"

    def first_evaluation():
        began = time.time()
        return float(subprocess.check_output([sys.executable, "-c", script])) - began

    def wall(*arguments):
        began = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - began

    first, usage, numpy = take_turns(
        first_evaluation, lambda: wall("-m", "paropt", "--help"), lambda: wall("-c", "import numpy")
    )
    row("launch of Python to the first evaluation on processes", f"{first:.2f} s", "<= 1 s")
    row("paropt --help", f"{usage:.2f} s", "<= 0.5 s")
    row("python -c 'import numpy', for comparison", f"{numpy:.2f} s", "")


def length():
    pool = {"backend": "processes", "workers": 2}
    for name, run in [
        ("serial", lambda count: seconds_a_point(no_op, count, backend="serial")),
        ("processes with a journal", lambda count: journalled(count, **pool)),
    ]:
        short, long = take_turns(
            lambda run=run: statistics.mean(run(10**4) for _ in range(10)),
            lambda run=run: run(10**6),
            turns=3,
        )
        figures = f"{long * 1e6:.1f} / {short * 1e6:.1f} µs = {long / short:.2f}"
        row(f"{name}: 10^6 / 10^4 points", figures, "<= 1.3")
    with tempfile.TemporaryDirectory() as folder:
        study = {"solver": random_batches(BATCH, []), "max_evals": 10**6, "run_dir": folder}
        paropt.minimize(no_op, BOX, workers=2, **study)
        began = time.perf_counter()
        rate = paropt.minimize(no_op, BOX, workers=2, **study).nfev / (time.perf_counter() - began)
    row("resume of 10^6 records: read and replayed", f"{rate:,.0f} a second", ">= 20,000")


def memory():
    import multiprocessing

    for dim, budget in [(100, None), (2000, 200_000)]:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            count, megabytes = pool.apply(peak_memory, (dim, budget))
        row(
            f"GCDVSBI on Powell, n = {dim}: peak memory",
            f"{megabytes:.0f} MB, {count:,} points",
            "< 1 GB",
        )


PARTS = {
    f.__name__: f for f in (overhead, cpu_bound, sleeps, strands, start_up, length, memory, on_ray)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    for part in parser.parse_args().parts or PARTS:
        PARTS[part]()
