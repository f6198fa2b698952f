"""CMA-ES, the global search of ``auto``. It is good on rugged and on noisy functions.

``cma`` is the strategy itself. ``surrogate`` steers the strategy by a model, as far as that model
has proved right. ``search`` evaluates the generations, and deals with restarts, limits and noise.
"""
