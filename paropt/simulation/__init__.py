"""Any program as an objective: templates in, a fresh folder, numbers out.

``command`` leads through an evaluation. Before it, ``arguments`` and ``words`` check what was
given, and ``bundle`` carries the files. ``template`` and ``variables`` fill in the placeholders,
``process`` runs a program while ``watch`` follows what it prints, ``outputs`` reads the numbers,
and ``failure`` words what went wrong. ``repeats`` finds an output that several steps give.
"""

from paropt.simulation.command import Command
from paropt.simulation.output import Output

__all__ = ["Command", "Output"]
