"""Per-queue waits for most rings, by moment closure. `method.py` is the way in.

`solve.py` sets up the compiled `iteration/` and reads its fixed point. `stand_ins.py` first puts
the features that the iteration lacks in terms of those that it has, and `cautions.py` says where
the answer is weak.
"""
