"""Give a fitted model what its stretch happened to hold, so that the two can be compared.

The model describes the long run of a sound trunk. A stretch can hold more or fewer polls than its
share, and lose time where frames are missing.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from polopt.protocols.mstp import polls
from polopt.protocols.mstp.bus import MstpBus
from polopt.protocols.mstp.frames import TOKEN_OCTETS, Frames, octet_time
from polopt.protocols.mstp.traffic import MasterActivity
from polopt.runtime.remarks import Note

# Rests are stretched if the polls seen and those expected differ by this share of a rotation,
_POLLING_TOLERANCE = 0.03
# and by a factor in this range.
_REST_FACTORS = np.geomspace(0.02, 50, 401)
# Lost time is allowed for if it is over this share of a rotation with no data,
_LEAST_LOSS = 0.01
# and within this share of the whole time. A stretch that loses more cannot vouch for a model.
_MOST_LOSS = 0.05


def with_polls_as_seen(model: MstpBus, stretch: Frames, warnings: list[str]) -> MstpBus:
    """Return the model with rests that make it poll as much as the stretch did.

    Polls come in long runs, so a short stretch can hold more or fewer than its share. Then every
    rest is changed by one factor, and a sentence is added to `warnings`.
    """
    masters = model.stations
    octet = octet_time(model.baud)
    gap_by_name = model.gap_sizes()
    runs = np.array([gap_by_name[master.name] for master in masters])
    rests = np.array([master.poll_rest for master in masters])
    poll_times = np.array([master.poll_time(octet) for master in masters])

    # These three are in ms a rotation.
    seen = poll_times @ [polls.polling_share(stretch, master.address) for master in masters]
    expected = poll_times @ (runs / (runs + rests))
    passing = sum(TOKEN_OCTETS * octet + master.pause(octet).mean for master in masters)
    if not runs.any() or abs(seen - expected) <= _POLLING_TOLERANCE * (passing + seen):
        return model

    trial_rests = np.maximum(np.rint(np.outer(_REST_FACTORS, rests)), 1)  # a row for every factor
    trial_times = runs / (runs + trial_rests) @ poll_times
    best_rests = trial_rests[np.abs(trial_times - seen).argmin()]
    warnings.append(
        Note(
            f"The stretch holds {'more' if seen > expected else 'fewer'} polls of unused addresses "
            f"than a long one would: {seen:.0f} ms a rotation, against {expected:.0f}. The model "
            "is checked with as many polls as the stretch, and describes the long run."
        )
    )
    changes = {
        master.name: {"poll_rest": int(rest)}
        for master, rest, run in zip(masters, best_rests, runs, strict=True)
        if run
    }
    return model.replace_queues(changes)


def with_time_unseen(
    model: MstpBus,
    stretch: Frames,
    activities: Mapping[int, MasterActivity],
    rotation: float,
    warnings: list[str],
) -> MstpBus:
    """Return the model with the time that the stretch lost where frames are missing.

    That is what the model's passes, polls and data leave of a mean `rotation`, as far as the gaps
    can hold it. A load of rho lengthens a rotation by 1 / (1 - rho) times as much, so a little
    matters on a busy trunk. Where it does, it goes to one master's pass, and a sentence is added to
    `warnings`.
    """
    running = ~(stretch.is_stalled | stretch.after_jump)
    duration = stretch.elapsed[running].sum()
    unseen_share = stretch.elapsed[running & stretch.after_loss].sum() / duration

    octet = octet_time(model.baud)
    data_time = 0.0
    for master in model.stations:
        activity = activities[master.address]
        requests = activity.visits.requests.sum()
        unconfirmed = activity.visits.sent.sum() - requests
        data_time += requests * master.exchange(octet).mean
        data_time += unconfirmed * activity.unconfirmed.time
    idle_rotation = model.idle_rotation()
    unexplained = rotation * (1 - data_time / duration) - idle_rotation
    lost_time = float(min(unexplained, rotation * unseen_share))
    if not _LEAST_LOSS * idle_rotation < lost_time <= _MOST_LOSS * rotation:
        return model

    warnings.append(
        f"The stretch loses {lost_time:.3g} ms a rotation where frames are missing. The model is "
        "checked with that time added, and describes the trunk without it."
    )
    first = model.stations[0]
    # `frame_delay` follows `token_delay` by default, so it is held where it is.
    delays = {
        "token_delay": first.pause(octet).mean + lost_time,
        "frame_delay": first.frame_pause(octet),
    }
    return model.replace_queues({first.name: delays})
