"""Makes any program an objective: it fills in the input files, runs the program, and reads numbers.

- ``command`` has the class ``Command``, which leads through one evaluation. Start reading there.
- ``arguments`` checks what ``Command`` is given, and ``output`` has the class ``Output``.
- ``bundle`` carries the input files to the workers, and ``template`` fills in their placeholders.
- ``process`` runs and watches the program, and ``outputs`` reads the numbers that it has written.
- ``failure`` writes the message of a failed evaluation.
- ``repeats`` finds, for ``paropt check``, an output that several steps have written.
"""

from paropt.simulation.command import Command
from paropt.simulation.output import Output

__all__ = ["Command", "Output"]
