"""The local search for designs, fits and worst cases. It models every output of the objective.

``search`` is the iteration. ``samples`` evaluates its points and chooses those of the archive to
which ``regression`` is fitted. ``local_model`` adds the limits and the merit function to that fit,
and ``step`` finds the best step on the result. ``kinks`` is for limits that hide a maximum.
"""
