"""A run as one HTML page, with no script and nothing to fetch.

``page`` puts the sections in order. ``answer`` has the best point, the limits and the front, and
``fit`` has a model over its data. ``influence`` and ``scatter`` show how the objective depends on
the variables and the outputs. ``progress`` shows how the run went, with its workers and failures.
All text enters the page through ``markup``, and all charts through ``charts``.
"""

from paropt.report.page import render

__all__ = ["render"]
