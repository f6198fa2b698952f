"""The Lotka-Volterra model, H' = aH - bHL and L' = -cL + dHL, against the pelt counts."""

import csv
from pathlib import Path

STEPS_A_YEAR = 10

with Path(__file__).with_name("lynx_hare.csv").open(newline="") as file:
    PELTS = [(float(row["hare"]), float(row["lynx"])) for row in csv.DictReader(file)]


def populations(a, b, c, d, hare, lynx):
    """Yields the hares and lynxes of each year, by the classical Runge-Kutta method."""
    step = 1 / STEPS_A_YEAR
    half, sixth = step / 2, step / 6

    def rates(hare, lynx):
        return hare * (a - b * lynx), lynx * (d * hare - c)

    while True:
        yield hare, lynx
        for _ in range(STEPS_A_YEAR):
            h1, l1 = rates(hare, lynx)
            h2, l2 = rates(hare + half * h1, lynx + half * l1)
            h3, l3 = rates(hare + half * h2, lynx + half * l2)
            h4, l4 = rates(hare + step * h3, lynx + step * l3)
            hare += sixth * (h1 + 2 * (h2 + h3) + h4)
            lynx += sixth * (l1 + 2 * (l2 + l3) + l4)


def loss(p):
    """The sum of squared differences. ``p`` holds the study's variables by name."""
    model = populations(p["a"], p["b"], p["c"], p["d"], p["hare0"], p["lynx0"])
    total = 0.0
    for (seen_hare, seen_lynx), (hare, lynx) in zip(PELTS, model, strict=False):
        total += (hare - seen_hare) ** 2 + (lynx - seen_lynx) ** 2
    return total
