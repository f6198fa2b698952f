"""The CalculiX example: the evaluations until a feasible truss is under each mass."""

from pathlib import Path

import numpy as np

from paropt.study import read_study

EXAMPLE = Path(__file__).parents[2] / "examples" / "calculix"
BUDGETS = {5080: 360, 5061.5: 1200}  # by mass; the two optima are 5,076.67 and 5,060.85


def misses(seeds):
    print(f"{'seed':>4}", *(f"{f'under {mass}':>13}" for mass in BUDGETS), f"{'best':>9}")
    for seed in range(1, seeds + 1):
        result = read_study(EXAMPLE).run(seed=seed, target=min(BUDGETS), progress=False)
        history, counts = result.history, []
        for mass, budget in BUDGETS.items():
            hits = history.id[history.feasible & (history.fun < mass)]
            counts.append(np.count_nonzero(history.id <= hits.min()) if hits.size else "never")
            if not hits.size or counts[-1] > budget:
                yield f"Seed {seed} is not under {mass} within {budget} evaluations."
        print(
            f"{seed:>4}", *(f"{count:>13}" for count in counts), f"{result.fun:>9.2f}", flush=True
        )
