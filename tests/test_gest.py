"""The generator of the gest-api standard, alone and inside libEnsemble."""

import copy
import enum
import json
import math
import pickle
import subprocess
import sys

import numpy as np
import pandas
import pytest
from gest_api.vocs import VOCS, ContinuousVariable

from paropt.gest import AutoGenerator

BOWL = VOCS(variables={"x": [-3, 3], "y": [-3, 3]}, objectives={"f": "MINIMIZE"})


def bowl(point):
    return point | {"f": (point["x"] - 1) ** 2 + 3 * (point["y"] + 0.5) ** 2}


def run(generator, simulate, sizes):
    for size in sizes:
        points = generator.suggest(size)
        assert len(points) == size
        generator.ingest([simulate(point) for point in points])
    return generator.result()


@pytest.mark.parametrize("sizes", [[1] * 60, [4] * 20, [20] + [3] * 30, [2, 7, 1, 5, 3] * 8])
def test_it_gives_what_is_asked_for_in_any_rhythm_and_converges(sizes):
    result = run(AutoGenerator(BOWL, seed=0), bowl, sizes)
    assert result.fun < 1e-8
    assert result.nfev >= 0.95 * sum(sizes)


def test_results_may_come_late_in_any_order_or_never():
    generator, rng = AutoGenerator(BOWL, seed=0), np.random.default_rng(0)
    out = generator.suggest(5)[1:]
    for _ in range(250):
        generator.ingest([bowl(out.pop(rng.integers(len(out))))])
        out += generator.suggest(1)
    assert generator.result().fun < 1e-8


def test_every_kind_of_variable_objective_and_constraint():
    vocs = VOCS(
        variables={
            "x": ContinuousVariable(domain=[0, 4], default_value=0.25),
            "n": ContinuousVariable(domain=[0.5, 5], dtype=int),
            "metal": {"tin", "zinc", "lead"},
            "size": {1.5, 2.5, 4.0},
            "only": {"one"},
        },
        objectives={"gain": "MAXIMIZE"},
        constraints={"load": ["LESS_THAN", 6], "x2": ["BOUNDS", 1, 9], "m": ["GREATER_THAN", 2.5]},
        constants={"bonus": 10},
    )
    seen = []

    def simulate(p):
        seen.append(p)
        gain = p["x"] - p["n"] + p["bonus"] * (p["metal"] == "zinc") - abs(p["size"] - 2.5)
        return p | {"gain": gain, "load": 3 * p["x"], "x2": p["x"] ** 2, "m": p["n"]}

    result = run(AutoGenerator(vocs, seed=0), simulate, [4] * 30)
    assert seen[0]["x"] == 0.25
    assert {(p["only"], type(p["n"])) for p in seen} == {("one", int)}
    assert result.params == {"x": pytest.approx(2), "n": 3, "metal": "zinc", "size": 2.5}
    assert result.fun == pytest.approx(9)


def test_it_goes_on_from_points_that_it_did_not_suggest():
    def needle(point):
        return point | {"f": min((point["x"] - 2.2) ** 2 + (point["y"] + 1.7) ** 2, 1e-3)}

    for first in ([], [4] * 3):
        generator = AutoGenerator(BOWL, seed=0)
        if first:
            run(generator, needle, first)
        generator.ingest([needle({"x": 2.21, "y": -1.71})])
        # The opening spends up to four of these rounds on the plateau.
        assert run(generator, needle, [4] * 19).fun < 1e-8
    with pytest.warns(UserWarning, match="outside"):
        generator.ingest([{"x": 5.0, "y": 0.0, "f": -1.0}])
    assert generator.result().fun >= 0


IN_OPTIMAS = {"_id": None, "_status": enum.Enum("TrialStatus", "FAILED").FAILED, "note": 1}


@pytest.mark.parametrize(
    "failure", [{"f": math.nan}, {"f": None}, {"xopt_error": True}, {}, IN_OPTIMAS]
)
def test_failures_are_recorded_and_avoided(failure):
    def simulate(point):
        return point | failure if point["x"] < 0.5 else bowl(point)

    result = run(AutoGenerator(BOWL, seed=0), simulate, [4] * 25)
    assert result.fun < 1e-8
    assert result.failures > 0


def test_points_that_were_stored_in_single_precision_are_recognized():
    def simulate(point):
        return bowl({name: np.float32(value) for name, value in point.items()})

    assert run(AutoGenerator(BOWL, seed=0), simulate, [4] * 30).fun < 1e-6


def test_a_seed_repeats_and_a_new_generator_can_be_pickled():
    first = AutoGenerator(BOWL, width=3, seed=1)
    second = pickle.loads(pickle.dumps(first))
    points = first.suggest()
    assert len(points) == 3
    assert second.suggest(None) == points
    assert first.suggest() == first.suggest(0) == []


def test_a_bad_result_is_refused_and_loses_nothing():
    generator = AutoGenerator(BOWL)
    good, other = map(bowl, generator.suggest(2))
    for bad, cause in [
        ({"x": 0, "y": 0, "F": 1}, "lacks the output 'f'"),
        (other | {"f": "a"}, "'a'"),
    ]:
        with pytest.raises(ValueError, match=cause):
            generator.ingest([good, bad])
    generator.ingest([good, other])
    assert generator.result().nfev == 2


def test_a_used_up_space_is_an_error_as_the_standard_asks():
    generator = AutoGenerator(VOCS(variables={"k": {1, 2, 3}}, objectives={"f": "MINIMIZE"}))
    assert run(generator, lambda p: p | {"f": -p["k"]}, [1] * 3).params == {"k": 3}
    with pytest.raises(ValueError, match="no more points"):
        generator.suggest(1)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"objectives": {"f": "EXPLORE"}}, "cannot explore"),
        ({"objectives": {}}, "needs an objective"),
        ({"variables": {"x": "CONTEXTUAL"}}, "ContextualVariable"),
        ({"variables": {"x": ContinuousVariable(domain=[0, 1], dtype=(float, 3))}}, "an array"),
    ],
)
def test_a_vocs_that_it_cannot_serve_is_refused(change, cause):
    with pytest.raises(ValueError, match=cause):
        AutoGenerator(
            VOCS(**{"variables": {"x": [0, 1]}, "objectives": {"f": "MINIMIZE"}} | change)
        )


ENSEMBLE = """
import json
from gest_api.vocs import VOCS
from libensemble import Ensemble
from libensemble.alloc_funcs.start_only_persistent import only_persistent_gens
from libensemble.specs import AllocSpecs, ExitCriteria, GenSpecs, LibeSpecs, SimSpecs
from paropt.gest import AutoGenerator

def rod(point, **_):
    density, stiffness = {"steel": (8, 20), "lead": (11, 2)}[point["metal"]]
    area = point["area"]
    return {"mass": density * area, "sag": 1 / (stiffness * area), "stress": 1 / area}

if __name__ == "__main__":
    vocs = VOCS(
        variables={"area": [0.1, 2.0], "metal": {"steel", "lead"}},
        objectives={"mass": "MINIMIZE", "sag": "MINIMIZE"},
        constraints={"stress": ["LESS_THAN", 2.0]},
    )
    generator = AutoGenerator(vocs, seed=0)
    ensemble = Ensemble(
        libE_specs=LibeSpecs(comms="local", nworkers=2, gen_on_manager=True),
        sim_specs=SimSpecs(simulator=rod, vocs=vocs),
        gen_specs=GenSpecs(generator=generator, vocs=vocs, batch_size=4),
        alloc_specs=AllocSpecs(alloc_f=only_persistent_gens),
        exit_criteria=ExitCriteria(sim_max=120),
    )
    history, _, flag = ensemble.run()
    front = [point.params for point in generator.result().front]
    print(json.dumps([flag, int(history["sim_ended"].sum()), front]))
"""


def test_libensemble_finds_a_front_with_it(tmp_path):
    (tmp_path / "calling.py").write_text(ENSEMBLE)
    printed = subprocess.check_output([sys.executable, "calling.py"], cwd=tmp_path, text=True)
    flag, evaluated, front = json.loads(printed.splitlines()[-1])
    assert (flag, evaluated) == (0, 120)
    assert len(front) > 20
    assert {point["metal"] for point in front} == {"steel"}
    assert [front[0]["area"], front[-1]["area"]] == pytest.approx([0.5, 2], rel=5e-2)


def test_it_takes_xopts_tables_and_can_be_copied_at_any_time():
    generator = AutoGenerator(BOWL, seed=0)
    table = pandas.DataFrame([bowl({"x": x, "y": 0.0}) for x in (0.0, 1.0, 2.0)])
    generator.add_data(table.assign(xopt_error=[math.nan, False, False]))
    points = generator.generate(2)
    generator = copy.deepcopy(generator)
    generator.ingest(map(bowl, points))
    assert (generator.result().nfev, generator.result().failures) == (5, 0)
    generator.data = table.iloc[:1]
    assert generator.result().params == {"x": 0, "y": 0}
