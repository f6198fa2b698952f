"""The built-in solvers, one method in each file. ``registry`` knows them by name.

``auto`` is the default. ``gcdvsbi``, ``pscdm``, ``dqmp`` and ``stochastic_approximation`` are
published methods, which share ``_options`` and ``_points``. ``cmaes`` runs one of ``auto``'s
searches alone. ``recommendation`` chooses the answer of a noisy run, for any solver.
"""
