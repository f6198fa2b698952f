"""The parts of ``auto``: the benchmarks that each is meant for, and how it is switched off.

A part is switched off by replacing names below ``paropt.solvers.auto``.
"""

from __future__ import annotations

from typing import Any


def _no_search(*_: Any, **__: Any):
    yield from ()


def _nothing(*_: Any, **__: Any) -> None:
    return None


LOCAL = ("CEC 2006", "NIST")
FRONTS = ("bbob-biobj", "other fronts")
SEARCH, SAMPLES = "trust_region.search.", "trust_region.samples."
REGRESSION, STEP = "trust_region.regression.", "trust_region.step."
KRIGING, INFILL = "kriging.search.", "kriging.infill."

PARTS: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {
    "CMA-ES": (("BBOB", "integers", "CEC 2006"), {"_evolutions": lambda _: _no_search}),
    "Its surrogate": (("BBOB",), {"evolution.surrogate.Guide.learn": _nothing}),
    "Its averaging under noise": (("BBOB, noisy",), {"evolution.search.PROBED_EVERY": 10**9}),
    "The separable search": (("BBOB",), {"separable": _no_search}),
    "Restarts of local searches": (("BBOB", *LOCAL), {"restarts.Restarts.later": _no_search}),
    "Starts that keep signs": (("NIST",), {"restarts.KEEPS_SIGN": 0}),
    "Screened starts for fits": (
        ("calibrations",),
        {"restarts.SCREENED": 1, "restarts._towards_middle": lambda _, points: points},
    ),
    "Scaling down BFGS's matrix": (("BBOB",), {"descent.bfgs.LEAST_SHRINK": 1}),
    "Reading digits": (("BBOB, six digits",), {"descent.gradient.last_digit": lambda _: 0.0}),
    "Cubic terms": (LOCAL, {REGRESSION + "CUBIC": 0, REGRESSION + "CUBES": 0}),
    "Reciprocal terms": (("large designs",), {REGRESSION + "RECIPROCALS": 0}),
    "Leaving out outliers": (LOCAL, {SAMPLES + "OUTLIER": 1e300}),
    "Forgetting far samples in fits": (("NIST", "calibrations"), {SAMPLES + "REACH": 1e300}),
    "Scales from effects in fits": (("NIST",), {SAMPLES + "DOMINANT_OPEN": 1e300}),
    "Iterations on the model": (LOCAL, {STEP + "ITERATIONS": 1}),
    "Steps of other lengths": (LOCAL, {SEARCH + "OTHER_RADII": ()}),
    "Margins inside limits": (("CEC 2006", "large designs"), {SEARCH + "MARGIN": 0}),
    "Steps that hold a feasible point": (
        ("CEC 2006", "large designs"),
        {STEP + "Subproblem.restoration": _nothing},
    ),
    "Cutting planes": (("hidden maxima",), {"trust_region.kinks.MOST_KINKED": 0}),
    "Giving up slow fits": (("calibrations",), {SEARCH + "SLOW": 0, SEARCH + "BRISK": -1e300}),
    "Branch and bound": (("catalogues",), {STEP + "branch_and_bound": lambda *_: []}),
    "Starts by order of magnitude": (("NIST in loose boxes",), {"restarts.SMALLER": 0}),
    "Searches for a front's ends": (FRONTS, {"ends.members": lambda *_: []}),
    "The opening": (("few points", "BBOB", "CEC 2006"), {"_has_opening": lambda *_: False}),
    "The model among discrete values": (("names", "integers"), {"_for_discrete": lambda *_: []}),
    "The model where noise shows itself": (("BBOB, noisy",), {"MOST_WITH_NOISE": 0}),
    "Its following of categories": (("names",), {INFILL + "FOLLOWED": 0}),
    "Its warps": (("few points", "early fronts"), {"kriging.model.WARP_COST": 1e9}),
    "Its cosines": (("few points", "other fronts"), {"kriging.process.COSINES": 1}),
    "Steps on the model": (
        ("few points", "early fronts"),
        {"kriging.step.ITERATIONS": 0, "kriging.step.RESTORATIONS": 0},
    ),
    "Room for a young front": (("early fronts", "other fronts"), {"kriging.utility.YOUNG": 1e-9}),
    "Less exploration in a long run": (("other fronts",), {KRIGING + "LEAST_EXPLORATION": 1}),
    "Global models in a long run": (("bbob-biobj",), {KRIGING + "GLOBAL_SHARE": 0}),
    "Ending a descent that noise drowns": (("BBOB, noisy",), {"descent.gradient.DROWNING": 0}),
    "Looking for distant pieces": (("other fronts",), {KRIGING + "STRETCHED": 0}),
}
