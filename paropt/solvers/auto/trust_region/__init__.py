"""The local search for designs, fits and worst cases. It models every output of the objective.

``search`` is the iteration. It asks ``local_model`` for a model around its centre, which
``regression`` fits to the archive's points, and ``step`` for the best step on that model.
"""
