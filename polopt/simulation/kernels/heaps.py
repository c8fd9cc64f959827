"""Binary heaps of times, with the earliest first.

Many heaps lie side by side in one array. A heap is the `size` entries from its `offset`, and its
owner keeps both numbers.
"""

from __future__ import annotations

from polopt.arrays.times import Floats
from polopt.runtime.kernels import inline_kernel, inner_kernel

_MOST_SORTED = 16


@inner_kernel
def replace_earliest(heap: Floats, offset: int, size: int, time: float) -> None:
    """Take out the earliest time of a heap, and put this one in.

    To only take it out, reduce the size by one and put in the entry that this leaves outside.
    """
    place = 0
    child = 1
    while child < size:
        if child + 1 < size and heap[offset + child + 1] < heap[offset + child]:
            child += 1
        if time <= heap[offset + child]:
            break
        heap[offset + place] = heap[offset + child]
        place = child
        child = 2 * child + 1
    heap[offset + place] = time


@inline_kernel
def push(heap: Floats, offset: int, size: int, time: float) -> None:
    """Add a time to a heap that has `size` entries so far."""
    place = size
    while place:
        parent = (place - 1) // 2
        if heap[offset + parent] <= time:
            break
        heap[offset + place] = heap[offset + parent]
        place = parent
    heap[offset + place] = time


@inline_kernel
def replace_earliest_quickly(heap: Floats, offset: int, size: int, time: float) -> None:
    """Do as `replace_earliest` does, for a heap that began sorted and that nothing else changes.

    A small heap is kept sorted. That takes more steps, but none that is hard to predict.
    """
    if size > _MOST_SORTED:
        replace_earliest(heap, offset, size, time)
        return
    for place in range(offset, offset + size - 1):
        following = heap[place + 1]
        heap[place] = min(following, time)
        time = max(following, time)
    heap[offset + size - 1] = time
