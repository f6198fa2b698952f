"""Runs ``AutoGenerator`` inside Xopt and Optimas, and checks what it finds.

    pip install xopt optimas
    python -m benchmarks.drivers

Both packages are too large for the test suite. It takes about ten seconds.
"""

from __future__ import annotations

import math
import tempfile
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from gest_api.vocs import VOCS
from optimas.evaluators import FunctionEvaluator
from optimas.explorations import Exploration
from optimas.generators import ExternalGenerator
from xopt import AsynchronousXopt, Evaluator, Xopt

from paropt.gest import AutoGenerator

VARIABLES = {"x": [-3.0, 3.0], "y": [-3.0, 3.0]}
BOWL = VOCS(variables=VARIABLES, objectives={"f": "MINIMIZE"})
LIMITED = VOCS(
    variables=VARIABLES, objectives={"f": "MINIMIZE"}, constraints={"c": ["LESS_THAN", 0.5]}
)
FRONT = VOCS(variables=VARIABLES, objectives={"f": "MINIMIZE", "c": "MINIMIZE"})


def simulate(point: dict[str, Any]) -> dict[str, float]:
    if point["y"] > 0.3:
        raise ValueError("The model does not run here.")
    return {"f": (point["x"] - 1) ** 2 + 3 * (point["y"] + 0.5) ** 2, "c": point["x"]}


def simulate_for_optimas(point: dict[str, Any], outputs: Any) -> None:
    """An exception would end Optimas's whole exploration, so a failure leaves NaN."""
    outputs["f"] = math.nan if point["y"] > 0.3 else simulate(point)["f"]


def check(name: str, generator: AutoGenerator, rows: int, least: float) -> None:
    result = generator.result()
    print(f"{name}: {result.nfev} points, {result.failures} failed, best {result.fun:.6g}")
    if result.nfev != rows or not result.failures or abs(result.fun - least) > 1e-3:
        raise SystemExit(f"The driver holds {rows} points, and the least value is {least}.")


def xopt(kind: type[Xopt], vocs: VOCS, **options: Any) -> Xopt:
    evaluator = Evaluator(function=simulate, executor=ThreadPoolExecutor(4), max_workers=4)
    return kind(generator=AutoGenerator(vocs, seed=0), evaluator=evaluator, strict=False, **options)


def in_xopt() -> None:
    first = xopt(Xopt, LIMITED, max_evaluations=80)
    first.random_evaluate(12)
    first.run()
    first.remove_data([0, 1])
    check("Xopt", first.generator, len(first.data), 0.25)
    for name, driver, least in [
        ("Xopt with data=", xopt(Xopt, LIMITED, data=first.data.iloc[:14]), 0.25),
        ("AsynchronousXopt", xopt(AsynchronousXopt, LIMITED), 0.25),
        ("Xopt with two objectives", xopt(Xopt, FRONT), 0.0),
    ]:
        while driver.data is None or len(driver.data) < 120:
            driver.step()
        check(name, driver.generator, len(driver.data), least)


def in_optimas(folder: str) -> None:
    for name, place, options in [
        ("Optimas", "batches", {"max_evals": 60, "run_async": False}),
        ("Optimas, resumed", "batches", {"max_evals": 75, "run_async": False, "resume": True}),
        ("Optimas, asynchronous", "asynchronous", {"max_evals": 90, "run_async": True}),
    ]:
        generator = AutoGenerator(BOWL, seed=0)
        exploration = Exploration(
            generator=ExternalGenerator(ext_gen=generator, vocs=BOWL),
            evaluator=FunctionEvaluator(function=simulate_for_optimas),
            sim_workers=3,
            exploration_dir_path=f"{folder}/{place}",
            libe_comms="local",
            **options,
        )
        exploration.run()
        check(name, generator, len(exploration.history), 0.0)


if __name__ == "__main__":
    in_xopt()
    with tempfile.TemporaryDirectory() as scratch:
        in_optimas(scratch)
