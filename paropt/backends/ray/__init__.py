"""The Ray back end. The driver's thread never calls Ray, and imports it only if the caller has.

``actors`` is the back end, and ``proxy`` what runs in each actor. ``scaling`` says how many actors
there should be, from ``capacity`` (what the nodes fit), ``bad_nodes``, and ``sharing`` (what other
runs wait for). ``gateway`` makes every call to Ray, in a process or thread that ``session`` starts.
"""

from paropt.backends.ray.options import Ray

__all__ = ["Ray"]
