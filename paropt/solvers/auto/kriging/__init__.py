"""Gaussian processes of all outputs, for the searches among names and for fronts.

``samples`` reads the archive, ``model`` is a process on some of those samples, and ``step``
minimizes on a model. Nothing here evaluates a point.
"""
