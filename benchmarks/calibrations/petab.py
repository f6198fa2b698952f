"""Reads a PEtab problem as residuals, which libRoadRunner simulates.

The noise parameters stay at their published values, so that the likelihood is a sum of squares.
The variables are on the problem's own scales. The formulas in a problem's files are run as Python,
so read only problems that you trust.
"""

from __future__ import annotations

import contextlib
import csv
import re
from pathlib import Path

import libsbml
import numpy as np
import roadrunner

from paropt.protocol import Array

FUNCTIONS = {"exp": np.exp, "log": np.log, "ln": np.log, "log10": np.log10, "sqrt": np.sqrt}
FUNCTIONS |= {"pow": np.power, "abs": abs}
TO_SCALE = {"lin": np.asarray, "log10": np.log10, "log": np.log}
FROM_SCALE = {"lin": float, "log10": lambda value: 10.0**value, "log": np.exp}


def _safe(text: str) -> str:
    return re.sub(r"\blambda\b", "lambda_", text)


def _code(text: str):
    return compile(_safe(text.strip().replace("^", "**")), "formula", "eval")


def _table(folder: Path, word: str) -> list[dict[str, str]]:
    with max(folder.glob(f"*{word}*.tsv")).open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def _filled(formula: str, kind: str, measurement: dict[str, str]):
    """The formula, with its placeholders replaced by what the measurement gives for them."""
    values = measurement.get(f"{kind}Parameters", "").split(";")
    return _code(
        re.sub(rf"{kind}Parameter(\d+)_\w+", lambda m: f"({values[int(m[1]) - 1]})", formula)
    )


class Model:
    """One folder of the PEtab benchmark collection."""

    def __init__(self, folder: Path) -> None:
        self.name = folder.name.split("_")[0]
        parameters = _table(folder, "parameters")
        moving = self._read_model(next(folder.glob("*model*.xml")))
        self._values |= {_safe(p["parameterId"]): float(p["nominalValue"]) for p in parameters}
        self._conditions = {
            row.pop("conditionId"): {
                name: _code(text)
                for name, text in row.items()
                if name != "conditionName" and text.lower() not in ("", "nan")
            }
            for row in _table(folder, "ondition")
        }
        self._read_measurements(folder)
        observed = {n for curves in self._curves.values() for f, _ in curves for n in f.co_names}
        used = observed | set(map(_safe, self._settable))
        used |= {n for row in self._conditions.values() for f in row.values() for n in f.co_names}
        self._watched = sorted(moving & observed)
        self._free = [
            p for p in parameters if p["estimate"] == "1" and _safe(p["parameterId"]) in used
        ]
        self.lower, self.upper, self.published = (
            np.array([TO_SCALE[p["parameterScale"]](float(p[column])) for p in self._free])
            for column in ("lowerBound", "upperBound", "nominalValue")
        )

    def residuals(self, x: Array) -> Array:
        """NaN where the integrator gives up."""
        values = self._values | {
            _safe(p["parameterId"]): FROM_SCALE[p["parameterScale"]](value)
            for p, value in zip(self._free, x, strict=True)
        }
        residuals = np.empty(self._size)
        for condition, curves in self._curves.items():
            here = self._set(values, self._conditions[condition])
            times = np.unique(np.concatenate([[0.0], *(data[1] for data in curves.values())]))
            try:
                course = self._runner.simulate(
                    times=list(times) if len(times) > 1 else [0, 1],
                    selections=[self._keys.get(name, name) for name in self._watched],
                )
            except RuntimeError:
                return np.full(self._size, np.nan)
            for (formula, scale), (rows, time, measured, sigma) in curves.items():
                states = np.asarray(course)[np.searchsorted(times, time)].T
                now = here | dict(zip(self._watched, states, strict=True), time=time)
                simulated = scale(eval(formula, FUNCTIONS, now))
                residuals[rows.astype(int)] = (simulated - measured) / sigma
        return residuals

    def _read_model(self, path: Path) -> set[str]:
        """Returns the names of all that changes with time."""
        document = libsbml.readSBML(str(path))
        sbml = document.getModel()
        self._initial = [
            (each.getSymbol(), _code(libsbml.formulaToL3String(each.getMath())))
            for each in sbml.getListOfInitialAssignments()
        ]
        self._values = {_safe(p.getId()): p.getValue() for p in sbml.getListOfParameters()}
        self._values |= {c.getId(): c.getSize() for c in sbml.getListOfCompartments()}
        self._keys = {
            s.getId(): s.getId() if s.getHasOnlySubstanceUnits() else f"[{s.getId()}]"
            for s in sbml.getListOfSpecies()
        }
        rules = sbml.getListOfRules()
        assigned = {rule.getVariable() for rule in rules if rule.isAssignment()}
        self._settable = {*(p.getId() for p in sbml.getListOfParameters()), *self._keys} - assigned
        while sbml.getNumInitialAssignments():
            sbml.removeInitialAssignment(0)
        roadrunner.Logger.disableLogging()
        self._runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
        integrator = self._runner.integrator
        integrator.relative_tolerance, integrator.absolute_tolerance = 1e-8, 1e-12
        integrator.maximum_num_steps = 5000
        return {*self._keys, *(rule.getVariable() for rule in rules)}

    def _read_measurements(self, folder: Path) -> None:
        """By condition and observable: the rows, the times, the values and their deviations."""
        observables = {row["observableId"]: row for row in _table(folder, "observable")}
        measurements, curves = _table(folder, "measurement"), {}
        for index, row in enumerate(measurements):
            observable = observables[row["observableId"]]
            scale = TO_SCALE[observable.get("observableTransformation") or "lin"]
            sigma = eval(_filled(observable["noiseFormula"], "noise", row), FUNCTIONS, self._values)
            key = _filled(observable["observableFormula"], "observable", row), scale
            data = curves.setdefault(row["simulationConditionId"], {}).setdefault(key, [])
            data.append((index, float(row["time"]), scale(float(row["measurement"])), sigma))
        self._size = len(measurements)
        self._curves = {
            condition: {key: np.array(data).T for key, data in each.items()}
            for condition, each in curves.items()
        }

    def _set(self, values: dict[str, float], condition: dict) -> dict[str, float]:
        """Starts the simulator afresh in one condition. Returns the values that hold in it."""
        here = values | {name: eval(text, FUNCTIONS, values) for name, text in condition.items()}
        for name, formula in self._initial * 2:  # One may use a later one.
            if name not in condition:
                with contextlib.suppress(NameError):
                    here[_safe(name)] = eval(formula, FUNCTIONS, here)
        self._runner.resetAll()
        for name in self._settable:
            if _safe(name) in here:
                self._runner.model[self._keys.get(name, name)] = float(here[_safe(name)])
        return here
