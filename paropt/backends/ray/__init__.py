"""The Ray back end. Importing it does not import Ray; starting a worker does."""

from paropt.backends.ray.options import Ray

__all__ = ["Ray"]
