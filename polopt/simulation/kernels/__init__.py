"""The simulators' compiled loops, and the records that they work on.

Kernels see arrays of numbers and nothing else. Every time is in ticks of the simulator's clock.
State is kept in NumPy records, whose fields a kernel reads and writes as attributes. Each record
type is a dtype in capitals, with a comment on its fields:

- a `queue` is a ring's `STATION` or a priority `CLASS`. Both open with the fields of `COUNTED` and
  close with those of `LINE`;
- a `source` is a `SOURCE`, a `customer` is a `QUEUED`, and a `server` is its simulator's `SERVER`.

Two arguments select the code that is compiled, since numba drops a branch that tests an argument
against None. For that reason they are always tested with `is None`, and never through a variable.

- `traffic` is None if every source is a plain random stream. Otherwise it is a `SourceState`.
- `extended` is True if the model needs the code for giving up, or for a priority model's shares,
  turns, caps and buffers. Otherwise it is None.
"""
