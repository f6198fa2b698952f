"""What the tests of ``AskTell`` share."""

import random

import paropt


def nested_forks(problem, rng):
    def walk(depth):
        for _ in range(3):
            yield rng.uniform(problem.lower, problem.upper, (2, problem.dim)).round(1)
        if depth:
            yield paropt.Fork([walk(depth - 1) for _ in range(3)])

    yield from walk(3)


def drive(study, objective, seed=0):
    shuffler, held = random.Random(seed), []
    while not study.done:
        held += study.ask(shuffler.choice([None, 1, 3]))
        trial = held.pop(shuffler.randrange(len(held)))
        study.tell(trial, objective(trial.x))
    return study.result()
