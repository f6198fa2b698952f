"""Looks for three faults that would spoil a run without making any evaluation fail.

- The objective may be random. The start then gives other outputs with another seed.
- The objective may ignore its input. Another point then gives the same outputs as the start.
- A program may read only the first characters of a number, or fixed columns. Two points that are
  almost equal then give different outputs, if one is written with few digits and the other with all
  digits. They are called the *short* point and its *long twin*.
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
from paropt.result.slopes import real_variables
from paropt.space import Space
from paropt.space.kind import NO_BOUND
from paropt.study.dry_run.trials import Trial, TrialRunner
from paropt.text.formatting import listed, number

# Each variable moves by this share of its range, or up to three times as much. A larger move would
# show in fewer printed digits, but would fail more often.
_MOVE_SHARE = 0.05
# The golden ratio gives each variable another move, so that no sum or difference stays the same.
_GOLDEN = (5**0.5 - 1) / 2
# This relative change fills every digit of a number, and is too small to show in a smooth output.
_NUDGE = math.pi * 1e-8
# A smaller number is written with an exponent, which a program loses if it cuts the number off.
_WITH_EXPONENT = 1e-4
# A point far from the start may take this many times as long as the start, plus these seconds.
_SLOWER, _GRACE = 3, 10.0

# The distance between the outputs of the short point and of its twin is judged by four thresholds.
# It is an error above this share of the output's size. A new mesh or a rounded digit makes less.
_WRONG = 0.05
# It gives a warning above this share of the output's change since the start.
_DOUBTFUL = 0.25
# It is ignored below this share of the output's size at the start, or of the output's limit.
_ROUND_OFF = 1e-6
# It may be noise unless it is this many times the distance between two evaluations of one point.
_NOISE = 1e4


def probe(runner: TrialRunner, start: Trial, say: Callable[[str], None]) -> None:
    """Runs the start again, and then one more point for a function or two for a program."""
    request, is_program = runner.request, start.folder is not None
    say("\nRunning the start again on another seed. (--start-only leaves out all that follows.)")
    random = _random_outputs(runner, start, say)
    candidates = list(_candidates(runner, is_program)) if len(request.space.free) else []
    if not candidates:
        return
    if candidates[0][0][1:]:
        say("\nTrying two more points: do the variables count, and are long numbers read in full?")
    else:
        say("\nTrying one more point: do the variables count?")
    for points, is_far in candidates:
        patience = min(request.timeout or math.inf, _SLOWER * start.seconds + _GRACE)
        trials = _evaluate_quietly(runner, points, timeout=patience if is_far else request.timeout)
        if trials[0].error is None:
            break
        if is_far:
            say("  A point with very small numbers fails. Trying two nearer to the start.")
    else:
        runner.keep(trials[0])
        changed = _changes(request.space, start.x, trials[0].x)
        warn(f"A point near the start fails, so this is untested: {changed}.\n{trials[0].error}")
        return
    if trials[1:]:
        _compare_lengths(runner, random, start, *trials)
    other = trials[0]
    if is_far and _measures_the_same(request.goal, start, other):  # as a start at 0 may
        [other] = _evaluate_quietly(runner, candidates[-1][0][:1])
    if (start.x != other.x).any() and _measures_the_same(request.goal, start, other):
        warn(
            "No variable changes the value: it is the same at "
            f"{_changes(request.space, start.x, other.x)}. Does the objective read its input, "
            "and give enough digits?"
        )


def _random_outputs(runner: TrialRunner, start: Trial, say: Callable[[str], None]) -> list[str]:
    """Runs the start again, says whether the objective is random, and returns such outputs."""
    goal, [again] = runner.request.goal, _evaluate_quietly(runner, [start.x])
    if again.error is not None:
        runner.keep(again)
        warn(f"The start fails when it is run again, so the objective is random.\n{again.error}")
        return []
    first, second = _judged_outputs(goal, start), _judged_outputs(goal, again)
    random = [
        n for n in first if _distance(first[n], second[n]) > _ROUND_OFF * _distance(first[n], 0.0)
    ]
    if not random:
        say("  Both runs gave the same, so the objective does not seem to be random.")
        if goal.noisy:
            warn(
                "The study has noisy = true, but two seeds gave the same. Pass the program "
                "{{evaluation.seed}}, or let the function use paropt.current_evaluation().seed."
            )
        return []
    distance = number(_distance(first[random[0]], second[random[0]]), 2)
    say(f"  The objective is random: the two runs differ in {random[0]}, by {distance}.")
    if not goal.noisy:
        warn(
            "The objective is random, so a run would report its luckiest draw. Write noisy = true "
            "under [objective] to optimize the mean."
        )
    return random


def _evaluate_quietly(runner: TrialRunner, points: list[Array], **options: Any) -> list[Trial]:
    """Evaluates with a fresh seed, and without the warnings that the start has already given."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ParoptWarning)
        return runner.evaluate(points, seed=None, **options)


def _candidates(runner: TrialRunner, is_program: bool) -> Iterator[tuple[list[Array], bool]]:
    """Yields the points to try, in order of preference, with whether they are far from the start.

    Each item has a short point and, for a program, its long twin. The first has very small numbers
    if the ranges allow that, because a lost exponent is the easiest fault to see.
    """
    space, known = runner.request.space, runner.problem.known

    def with_twin(x: Array) -> list[Array] | None:
        twin = _lengthened(space, x)
        points = [x, twin] if is_program and (twin != x).any() else [x]
        is_allowed = (
            known is None or known(np.array([*map(space.to_solver, points)])).feasible.all()
        )
        return points if is_allowed else None

    moves = (_moved(runner, share) for share in (1, -1, 0.3, -0.3, 0.05, -0.05))
    near = next(filter(None, map(with_twin, moves)), None) or with_twin(runner.start)
    if near is None or (len(near) == 1 and (near[0] == runner.start).all()):
        return
    small = _with_exponents(space, near[0])
    if is_program and (small != near[0]).any() and (far := with_twin(small)):
        yield far, True
    yield near, False


def _moved(runner: TrialRunner, share: float) -> Array:
    """Moves each free variable from the start to a number with few digits.

    ``share`` scales the move, and an integer moves by at least one.
    """
    problem, space = runner.problem, runner.request.space
    size, spans = np.maximum(np.abs(problem.x0), 1), problem.upper - problem.lower
    spread = 1 + 2 * (np.arange(1, problem.dim + 1) * _GOLDEN % 1)
    moves = share * _MOVE_SHARE * spread * np.where(spans > NO_BOUND * size, size, spans)
    moves = np.where(problem.integer, np.copysign(np.ceil(np.abs(moves)), moves), moves)
    there = problem.x0 + moves
    there = np.where((problem.lower <= there) & (there <= problem.upper), there, problem.x0 - moves)
    x = space.to_user(there[None])[0]
    for i in real_variables(space):
        x[i] = _rounded(x[i], abs(x[i] - runner.start[i]))
    return np.clip(x, space.low, space.high)


def _rounded(value: float, move: float) -> float:
    """Rounds the value to two digits of the move.

    The last digit becomes 3 or 7, so that a format which drops that digit rounds the point and its
    twin in the same direction.
    """
    if not move:
        return value
    power = math.floor(math.log10(move)) - 1
    tens, last = divmod(round(abs(value) / 10.0**power), 10)
    return math.copysign(float(f"{tens}{3 if last < 5 else 7}e{power}"), value)


def _with_exponents(space: Space, x: Array) -> Array:
    """Makes each variable so small that it is written with an exponent, if its range allows."""
    x = x.copy()
    for i in real_variables(space):
        low, high = max(space.low[i], -_WITH_EXPONENT), min(space.high[i], _WITH_EXPONENT)
        low = max(low, 0) if high > 0 else low
        if low < high and abs(x[i]) >= _WITH_EXPONENT:
            x[i] = _rounded(low + (high - low) * (0.3 + 0.4 * (i * _GOLDEN % 1)), (high - low) / 2)
    return x


def _lengthened(space: Space, x: Array) -> Array:
    """Returns the long twin of a point."""
    x = x.copy()
    for i in real_variables(space):
        nudge = _NUDGE * min(abs(x[i]), space.high[i] - space.low[i])
        x[i] += nudge if x[i] + nudge <= space.high[i] else -nudge
    return x


def _measures_the_same(goal: Goal, start: Trial, other: Trial) -> bool:
    """Whether the objective gave the same outputs at both points.

    Formulas are left out, because they follow the variables whatever the objective does.
    """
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
    runner: TrialRunner, random: list[str], start: Trial, short: Trial, long: Trial
) -> None:
    """Raises or warns if the long twin's outputs differ from those of the short point.

    The ``random`` outputs differ between any two runs, and are left out.
    """
    goal, space = runner.request.goal, runner.request.space
    example = space.names[real_variables(space)[0]]
    points = (
        f"  short: {_changes(space, long.x, short.x)}\n"
        f"  long:  {_changes(space, short.x, long.x)}\n"
        "The program seems to read only a number's first characters, or fixed columns. Give each "
        f"placeholder a format that fits its field, as in {{{{{example}:10.3E}}}}."
    )
    if long.error is not None:
        runner.keep(long)
        raise RunError(f"A point fails once its numbers have full length.\n{points}\n{long.error}")
    first, one, twin = (_judged_outputs(goal, trial) for trial in (start, short, long))
    distances = {name: _distance(one[name], twin[name]) for name in one if name not in random}
    sizes = {repr(name): np.max(limit.sizes) for name, limit in goal.limits.items()}
    real = [
        n
        for n in distances
        if distances[n] > _ROUND_OFF * max(_distance(first[n], 0.0), sizes.get(n, 0.0))
    ]
    wrong = [
        n
        for n in real
        if distances[n] > _WRONG * max(_distance(one[n], 0.0), _distance(twin[n], 0.0))
    ]
    doubtful = wrong or [
        n for n in real if distances[n] > _DOUBTFUL * _distance(one[n], first[n]) > 0
    ]
    if not doubtful:
        return
    name, [again] = doubtful[0], _evaluate_quietly(runner, [short.x])
    if again.error is not None or distances[name] < _NOISE * _distance(
        one[name], _judged_outputs(goal, again)[name]
    ):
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


def _judged_outputs(goal: Goal, trial: Trial) -> Outputs:
    """Returns the values that the goal judges, keyed by the words for them in a message."""
    parts = {repr(n): trial.outputs[n] for n in goal.limits if n not in goal.formulas.derived}
    if goal.least_squares:
        return {"a residual": goal.residuals(trial.outputs), **parts}
    names = [name for name in goal.names if name in trial.outputs]
    return ({repr(n): trial.outputs[str(n)] for n in names} or {"the value": trial.value}) | parts


def _distance(one: Any, other: Any) -> float:
    """Returns the largest absolute difference, or 0 for vectors of different lengths.

    A vector that changes its length is reported by the run itself.
    """
    if np.ndim(one) and np.ndim(other) and len(one) != len(other):
        return 0.0
    return float(np.abs(one - other).max(initial=0.0))


def _changes(space: Space, before: Array, after: Array) -> str:
    """Lists the variables that differ between two points, with their values at ``after``."""
    labels = space.labels(after)
    names = [space.names[i] for i in np.flatnonzero(before != after)]
    return listed([f"{name} = {labels[name]!r}" for name in names]) or "the start itself"
