"""Runs the start again and tries points beside it, for faults that would fail no point of a run.

An objective may be random: then the start gives other outputs on another seed. A program may ignore
its input: then another point gives the same outputs. Or it may read only a number's first
characters, or fixed columns: then two points that are all but equal, one with short numbers and one
with long ones, give different outputs.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from paropt.errors import ParoptWarning, RunError, warn
from paropt.evaluation import Outputs
from paropt.goal import Goal
from paropt.protocol import Array
from paropt.space import Space
from paropt.space.kind import NO_BOUND
from paropt.study.dry_run.trials import Bench, Trial
from paropt.text.formatting import listed, number

_MOVE = 0.05  # to three times this, of a range: more shows in fewer digits, and fails more often
_GOLDEN = (5**0.5 - 1) / 2  # spreads the moves, so that no sum or difference stays as it was
_NUDGE = math.pi * 1e-8  # fills every digit, and is too small to show in a smooth output
_WITH_EXPONENT = 1e-4  # a smaller number is written with one, which is lost if its end is cut off
_SLOWER, _GRACE = 3, 10.0  # times the start's duration, and seconds: the wait for a far point

# A gap between the two points, as a share of:
_WRONG = 0.05  # the output's size. A new mesh or a last printed digit makes less
_DOUBTFUL = 0.25  # its change since the start
_ROUND_OFF = 1e-6  # its size at the start, or its limit; less is a zero that was computed
_NOISE = 1e4  # times the gap between two evaluations of one point; chance seldom makes as much


def probe(bench: Bench, start: Trial, say: Callable[[str], None]) -> None:
    """Usually two rounds: the start, and then a point for a function or two for a program."""
    request, is_program = bench.request, start.folder is not None
    say("\nRunning the start again on another seed. (--start-only leaves out all that follows.)")
    random = _random_outputs(bench, start, say)
    pairs = list(_pairs(bench, is_program)) if len(request.space.free) else []
    if not pairs:
        return
    if pairs[0][0][1:]:
        say("\nTrying two more points: do the variables count, and are long numbers read in full?")
    else:
        say("\nTrying one more point: do the variables count?")
    for points, is_far in pairs:
        patience = min(request.timeout or math.inf, _SLOWER * start.seconds + _GRACE)
        trials = _quietly(bench, points, timeout=patience if is_far else request.timeout)
        if trials[0].error is None:
            break
        if is_far:
            say("  A point with very small numbers fails. Trying two nearer to the start.")
    else:
        bench.keep(trials[0])
        changed = _changes(request.space, start.x, trials[0].x)
        warn(f"A point near the start fails, so this is untested: {changed}.\n{trials[0].error}")
        return
    if trials[1:]:
        _compare_lengths(bench, random, start, *trials)
    other = trials[0]
    if is_far and _measures_the_same(request.goal, start, other):  # as a start at 0 may
        [other] = _quietly(bench, pairs[-1][0][:1])
    if (start.x != other.x).any() and _measures_the_same(request.goal, start, other):
        warn(
            "No variable changes the value: it is the same at "
            f"{_changes(request.space, start.x, other.x)}. Does the objective read its input, "
            "and give enough digits?"
        )


def _random_outputs(bench: Bench, start: Trial, say: Callable[[str], None]) -> list[str]:
    """Says whether the objective is random, and gives the words for the outputs that are."""
    goal, [again] = bench.request.goal, _quietly(bench, [start.x])
    if again.error is not None:
        bench.keep(again)
        warn(f"The start fails when it is run again, so the objective is random.\n{again.error}")
        return []
    first, second = _judged(goal, start), _judged(goal, again)
    random = [n for n in first if _gap(first[n], second[n]) > _ROUND_OFF * _gap(first[n], 0.0)]
    if not random:
        say("  Both runs gave the same, so the objective does not seem to be random.")
        if goal.noisy:
            warn(
                "The study has noisy = true, but two seeds gave the same. Pass the program "
                "{{evaluation.seed}}, or let the function use paropt.current_evaluation().seed."
            )
        return []
    gap = number(_gap(first[random[0]], second[random[0]]), 2)
    say(f"  The objective is random: the two runs differ in {random[0]}, by {gap}.")
    if not goal.noisy:
        warn(
            "The objective is random, so a run would report its luckiest draw. Write noisy = true "
            "under [objective] to optimize the mean."
        )
    return random


def _quietly(bench: Bench, points: list[Array], **options: Any) -> list[Trial]:
    """The start has given every warning. A seed of its own lets a noisy program show as such."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ParoptWarning)
        return bench.evaluate(points, seed=None, **options)


def _pairs(bench: Bench, is_program: bool) -> Iterator[tuple[list[Array], bool]]:
    """Each a point with short numbers, then perhaps its long twin; and whether they are far off."""
    space, known = bench.request.space, bench.problem.known

    def with_twin(x: Array) -> list[Array] | None:
        twin = _lengthened(space, x)
        points = [x, twin] if is_program and (twin != x).any() else [x]
        is_allowed = (
            known is None or known(np.array([*map(space.to_solver, points)])).feasible.all()
        )
        return points if is_allowed else None

    moves = (_moved(bench, share) for share in (1, -1, 0.3, -0.3, 0.05, -0.05))
    near = next(filter(None, map(with_twin, moves)), None) or with_twin(bench.start)
    if near is None or (len(near) == 1 and (near[0] == bench.start).all()):
        return
    small = _with_exponents(space, near[0])
    if is_program and (small != near[0]).any() and (far := with_twin(small)):
        yield far, True
    yield near, False


def _moved(bench: Bench, share: float) -> Array:
    """Every free variable, by a part of its range or a step at least, to a short number."""
    problem, space = bench.problem, bench.request.space
    size, spans = np.maximum(np.abs(problem.x0), 1), problem.upper - problem.lower
    spread = 1 + 2 * (np.arange(1, problem.dim + 1) * _GOLDEN % 1)
    moves = share * _MOVE * spread * np.where(spans > NO_BOUND * size, size, spans)
    moves = np.where(problem.integer, np.copysign(np.ceil(np.abs(moves)), moves), moves)
    there = problem.x0 + moves
    there = np.where((problem.lower <= there) & (there <= problem.upper), there, problem.x0 - moves)
    x = space.to_user(there[None])[0]
    for i in _continuous(space):
        x[i] = _short(x[i], abs(x[i] - bench.start[i]))
    return np.clip(x, space.low, space.high)


def _short(value: float, move: float) -> float:
    """To two digits of the move. It ends in 3 or 7, so it is no tie when a format rounds it."""
    if not move:
        return value
    power = math.floor(math.log10(move)) - 1
    tens, last = divmod(round(abs(value) / 10.0**power), 10)
    return math.copysign(float(f"{tens}{3 if last < 5 else 7}e{power}"), value)


def _with_exponents(space: Space, x: Array) -> Array:
    """Each variable that can be so small as to be written with an exponent, is."""
    x = x.copy()
    for i in _continuous(space):
        low, high = max(space.low[i], -_WITH_EXPONENT), min(space.high[i], _WITH_EXPONENT)
        low = max(low, 0) if high > 0 else low
        if low < high and abs(x[i]) >= _WITH_EXPONENT:
            x[i] = _short(low + (high - low) * (0.3 + 0.4 * (i * _GOLDEN % 1)), (high - low) / 2)
    return x


def _lengthened(space: Space, x: Array) -> Array:
    x = x.copy()
    for i in _continuous(space):
        nudge = _NUDGE * min(abs(x[i]), space.high[i] - space.low[i])
        x[i] += nudge if x[i] + nudge <= space.high[i] else -nudge
    return x


def _continuous(space: Space) -> list[int]:
    return [i for i in space.free.tolist() if not space.integer[i]]


def _measures_the_same(goal: Goal, start: Trial, other: Trial) -> bool:
    """Formulas do not count: they follow the variables, whatever the objective does."""
    used = {*goal.needs, *goal.formulas.only(goal.needs).outputs_used()}
    if goal.names[0] is None and not goal.fits:
        used.update(start.outputs)
    before, after = (
        {n: v for n, v in trial.outputs.items() if n in used and n not in goal.formulas.texts}
        if trial.outputs
        else {"": trial.value}
        for trial in (start, other)
    )
    return bool(before) and all(np.array_equal(v, after.get(n, ())) for n, v in before.items())


def _compare_lengths(
    bench: Bench, random: list[str], start: Trial, short: Trial, long: Trial
) -> None:
    """The ``random`` outputs differ between any two runs, so they tell nothing."""
    goal, space = bench.request.goal, bench.request.space
    example = space.names[_continuous(space)[0]]
    points = (
        f"  short: {_changes(space, long.x, short.x)}\n"
        f"  long:  {_changes(space, short.x, long.x)}\n"
        "The program seems to read only a number's first characters, or fixed columns. Give each "
        f"placeholder a format that fits its field, as in {{{{{example}:10.3E}}}}."
    )
    if long.error is not None:
        bench.keep(long)
        raise RunError(f"A point fails once its numbers have full length.\n{points}\n{long.error}")
    first, one, twin = (_judged(goal, trial) for trial in (start, short, long))
    gaps = {name: _gap(one[name], twin[name]) for name in one if name not in random}
    sizes = {repr(name): np.max(limit.sizes) for name, limit in goal.limits.items()}
    real = [n for n in gaps if gaps[n] > _ROUND_OFF * max(_gap(first[n], 0.0), sizes.get(n, 0.0))]
    wrong = [n for n in real if gaps[n] > _WRONG * max(_gap(one[n], 0.0), _gap(twin[n], 0.0))]
    doubtful = wrong or [n for n in real if gaps[n] > _DOUBTFUL * _gap(one[n], first[n]) > 0]
    if not doubtful:
        return
    name, [again] = doubtful[0], _quietly(bench, [short.x])
    if again.error is not None or gaps[name] < _NOISE * _gap(one[name], _judged(goal, again)[name]):
        warn(f"Two evaluations of one point differ in {name}, so long numbers are untested.")
        return
    a, b = np.atleast_1d(one[name]), np.atleast_1d(twin[name])
    worst = np.abs(a - b).argmax()
    finding = (
        f"With short numbers {name} is {number(a[worst], 6)}, and with long numbers that are all "
        f"but equal it is {number(b[worst], 6)}.\n{points}"
    )
    if wrong:
        raise RunError(finding)
    warn(f"{finding} If the program is only that rough, all is well.")


def _judged(goal: Goal, trial: Trial) -> Outputs:
    """What the goal looks at, by words for it."""
    parts = {repr(n): trial.outputs[n] for n in goal.limits if n not in goal.formulas.derived}
    if goal.least_squares:
        return {"a residual": goal.residuals(trial.outputs), **parts}
    names = [name for name in goal.names if name in trial.outputs]
    return ({repr(n): trial.outputs[str(n)] for n in names} or {"the value": trial.value}) | parts


def _gap(one: Any, other: Any) -> float:
    """A vector that changes its length fails the point in a run, and is no gap here."""
    if np.ndim(one) and np.ndim(other) and len(one) != len(other):
        return 0.0
    return float(np.abs(one - other).max(initial=0.0))


def _changes(space: Space, before: Array, after: Array) -> str:
    labels = space.labels(after)
    names = [space.names[i] for i in np.flatnonzero(before != after)]
    return listed([f"{name} = {labels[name]!r}" for name in names]) or "the start itself"
