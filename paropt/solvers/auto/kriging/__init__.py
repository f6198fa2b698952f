"""Models of all outputs from the points of all searches, for the searches of fronts and choices.

``archive`` keeps the points, in the ``coordinates`` in which names have no order. ``model`` is a
Gaussian process on some of them, with a ``kernel`` and a ``warp`` for each output, and ``step``
minimizes on it. Nothing here evaluates a point.
"""
