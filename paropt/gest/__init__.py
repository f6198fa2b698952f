"""``auto`` as a generator of the ``gest-api`` standard, for libEnsemble and other such drivers."""

import importlib.util

if importlib.util.find_spec("gest_api") is None:
    raise ImportError("paropt.gest needs the package gest-api. Install 'paropt[gest]'.")

from paropt.gest.generator import AutoGenerator

__all__ = ["AutoGenerator"]
