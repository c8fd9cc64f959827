"""The rows of a log that cannot be replayed, and their share of its work and of its losses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polopt.arrays.times import Bools, Floats
from polopt.runtime.digits import share
from polopt.runtime.errors import counted

# Rows change the picture if they hold over this share of the work, or of the losses. Losses that
# are a tiny share of all rows do not count.
_WORK_SHARE = 0.05
_LOSS_SHARE = 0.1
_LOSS_RATE = 0.005
# Fewer rows say little by their count, and change the picture only by work that they show.
_FEW_ROWS = 10
_WORK_SHARE_OF_FEW = 0.25


@dataclass(frozen=True)
class Omission:
    """How many rows are left out, and their shares of all the work and of all the losses.

    A row that does not show its service counts as an average one, and the work `is_estimated`. One
    that may have given up counts as a loss.
    """

    rows: int
    work_share: float
    loss_share: float
    is_estimated: bool
    changes_picture: bool

    @classmethod
    def of(cls, omitted: Bools, work: Floats, may_be_lost: Bools) -> Omission:
        """Weigh the `omitted` rows. `work` is each row's service: 0 for none, or NaN if unknown."""
        rows = int(omitted.sum())
        kept_work = float(np.nansum(work[~omitted]))
        shown_work = float(np.nansum(work[omitted]))
        unknown = int(np.isnan(work[omitted]).sum())
        typical = kept_work / max(int((work[~omitted] > 0).sum()), 1)
        omitted_work = shown_work + unknown * typical
        work_share = omitted_work / (kept_work + omitted_work or 1)
        losses = int((may_be_lost & omitted).sum())
        loss_share = losses / max(int(may_be_lost.sum()), 1)

        if rows < _FEW_ROWS:
            changes_picture = shown_work > _WORK_SHARE_OF_FEW * (kept_work + shown_work)
        else:
            hides_losses = loss_share > _LOSS_SHARE and losses > _LOSS_RATE * len(omitted)
            changes_picture = work_share > _WORK_SHARE or hides_losses
        return cls(rows, work_share, loss_share, unknown > 0, changes_picture)

    def __str__(self) -> str:
        about = "about " if self.is_estimated else ""
        losses = f"up to {share(self.loss_share)}" if self.loss_share else "none"
        return (
            f"{counted(self.rows, 'row')} of the log, with {about}{share(self.work_share)} of the "
            f"work and {losses} of the losses"
        )
