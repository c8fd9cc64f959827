"""Tables as people save them, read in steps: the cells, then the headings and the numbers.

`reading.read_table` is the one reader behind sheets, samples and logs. It takes a grid of cells
from `grids.py`, finds the headings in it, and returns the `InputTable` of `table.py`. The words by
which any reader knows a heading are in `vocabulary.py`.

What a reader leaves out or has to assume goes into a list of notes, which become warnings. Where
two readings fit, it raises a `ModelError` that asks, and the user replies with `Answers`.
"""
