"""Per-queue waits for most rings, by moment closure. `method.py` is the way in.

`solve.py` runs the compiled `iteration/` and reads its fixed point. Before that, `stand_ins.py`
puts the features that the iteration lacks in terms of those that it has, and `inputs.py` fills its
records, with `buffer_tables.py` for finite buffers. After it, `completion.py` adds the completions
of batches, and `cautions.py` says where the answer is weak.
"""
