"""Stores numbers and vectors in JSON, compactly and without losing a digit."""

from __future__ import annotations

import base64
from typing import Any

import numpy as np

from paropt.text.formatting import json_number


def vector_to_json(value: Any) -> Any:
    """Converts a number, a vector or ``None`` to a value that JSON can hold.

    A vector becomes ``{"f64": text}``, where the text is the base64 of its little-endian doubles.
    """
    if isinstance(value, np.ndarray):
        return {"f64": base64.b64encode(value.astype("<f8").tobytes()).decode()}
    return None if value is None else json_number(float(value))


def vector_from_json(stored: Any) -> Any:
    """Restores the number, vector or ``None`` that ``vector_to_json`` stored."""
    if isinstance(stored, dict):
        return np.frombuffer(base64.b64decode(stored["f64"], validate=True), "<f8")
    return None if stored is None else float(stored)
