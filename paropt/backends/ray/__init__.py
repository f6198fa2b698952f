"""The Ray back end. Importing it does not import Ray; starting a worker does.

``actors`` is the back end, and ``proxy`` what runs in each actor. ``scaling`` says how many there
should be, from ``capacity`` (what the nodes fit), ``bad_nodes``, and the ``claims`` of other runs,
which ``fair_share`` weighs. ``session`` connects, and ``internals`` has all that is not public Ray.
"""

from paropt.backends.ray.options import Ray

__all__ = ["Ray"]
