"""How good a design is: its figures by a formula or a run, and their score against the goal."""
