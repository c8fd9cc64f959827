"""Tables as people save them, read in steps: cells, then headings and rows, then times.

`table.read_table` is the one reader behind sheets, samples and logs. What it leaves out or has to
assume goes into a list of notes, which become warnings. Where two readings fit, it refuses.
"""
