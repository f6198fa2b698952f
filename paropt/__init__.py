"""Minimize expensive black-box functions on many workers."""
