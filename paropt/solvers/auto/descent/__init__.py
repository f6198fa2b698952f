"""BFGS on finite differences, for one number: good on smooth functions and in curved valleys."""
