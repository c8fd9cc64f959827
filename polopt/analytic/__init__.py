"""Analytic methods, one module each; `methods.py` holds the table of them."""
