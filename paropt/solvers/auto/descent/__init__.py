"""The local search for one number: BFGS, which is good on smooth functions and in curved valleys.

``bfgs`` is the iteration, ``gradient`` takes its finite differences, and ``line_search`` finds the
length of each step.
"""
