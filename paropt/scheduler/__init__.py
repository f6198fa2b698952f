"""Runs a solver against a back end. It knows both by their protocols only; start at ``loop``."""
