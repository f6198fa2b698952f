"""Imported by nothing but the objective."""

VALUE = 11
