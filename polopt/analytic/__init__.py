"""Formulas for waits and losses: one module a method, listed in `methods.py`."""
