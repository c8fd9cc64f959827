"""Methods for rings. `arrays/ring.py` defines their notation."""
