"""The Lotka-Volterra model of hares and lynxes: H' = aH - bHL and L' = -cL + dHL."""

import csv
from pathlib import Path

FIRST_YEAR, YEARS, STEPS_A_YEAR = 1900, 20, 10


def populations(p):
    """Integrates the model by the Runge-Kutta method. ``p`` holds the variables by name."""
    a, b, c, d, hare, lynx = (p[name] for name in ("a", "b", "c", "d", "hare0", "lynx0"))
    step = 1 / STEPS_A_YEAR
    half, sixth = step / 2, step / 6

    def rates(hare, lynx):
        return hare * (a - b * lynx), lynx * (d * hare - c)

    hares, lynxes = [hare], [lynx]
    for _ in range(YEARS * STEPS_A_YEAR):
        h1, l1 = rates(hare, lynx)
        h2, l2 = rates(hare + half * h1, lynx + half * l1)
        h3, l3 = rates(hare + half * h2, lynx + half * l2)
        h4, l4 = rates(hare + step * h3, lynx + step * l3)
        hare += sixth * (h1 + 2 * (h2 + h3) + h4)
        lynx += sixth * (l1 + 2 * (l2 + l3) + l4)
        hares.append(hare)
        lynxes.append(lynx)
    years = [FIRST_YEAR + count / STEPS_A_YEAR for count in range(len(hares))]
    return {"year": years, "hare": hares, "lynx": lynxes}


def loss(p):
    """Returns the fit's sum of squares, for solvers that take only one number.

    The study does not use this function, because the curves tell a solver more than their sum.
    """
    model = populations(p)
    with Path(__file__).with_name("lynx_hare.csv").open(newline="") as file:
        return sum(
            (model["hare"][i * STEPS_A_YEAR] - float(row["hare"])) ** 2
            + (model["lynx"][i * STEPS_A_YEAR] - float(row["lynx"])) ** 2
            for i, row in enumerate(csv.DictReader(file))
        )
