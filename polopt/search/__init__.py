"""Optuna and local descent over discrete designs, confirmed by simulation."""
