"""What to optimise: the `[optimize]` table of a model file."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from polopt.runtime.errors import ModelError, unknown
from polopt.system.description import ONE_OR_MORE, Amount, Count, Description, Positive, Whole, key
from polopt.system.repeats import Repeat

# Naming one of these binds the optimiser, even where the value is the default.
_BINDING_IF_NAMED = ("max_limit", "max_buffer", "max_share", "form")
_KEYS_OF_EVERY_KIND = ("vary", "objective", "load_margin")


class Goal(Description):
    """The `[optimize]` table: what to vary, the objective, and the search's bounds and budgets.

    Each kind of model accepts its own part of these keys.

    Examples
    --------
    >>> goal = polopt.Goal(vary=["limits", "order"], max_rotation=40)
    >>> polopt.load("models/plant-floor.toml").replace(goal=goal).goal.max_rotation
    40.0
    """

    vary: Annotated[tuple[str, ...], ONE_OR_MORE] | None = key(
        None,
        "The decisions to make. A ring's default is `limits`, and a priority model's `policy`.",
    )
    objective: Annotated[tuple[str, ...], ONE_OR_MORE] | None = key(
        None, "What to minimise: one name, by default `mean_wait`, or two for a Pareto front."
    )
    max_limit: Count = key(
        32,
        "The largest limit to advise, and so the longest hold time or quantum, in services. The "
        "default gives way if it costs over 1%.",
    )
    max_buffer: Count = key(
        64, "Rings: the largest buffer to advise. The default gives way if it costs over 1%."
    )
    max_visits: Count | None = key(
        None,
        "Rings: the most visits in a searched table. The default, twice the queues, gives way too.",
    )
    max_rotation: Positive | None = key(
        None, "Rings: a cap on `rotation`. A queue whose visits have no bound breaks it."
    )
    total_buffer: Count | None = key(None, "Rings: a cap on the sum of the buffers.")
    load_margin: Amount = key(
        0.0, "Stability and the caps must also hold with this share more traffic."
    )
    form: Literal["mix", "accumulating", "strict", "weighted", "round-robin", "head-start"] = key(
        "mix",
        'Priority: the form to advise, `"mix"`, `"accumulating"`, `"strict"`, `"weighted"`, '
        '`"round-robin"` or `"head-start"`. Where none is named, a model in one of the last three '
        "keeps its form, and a goal with deadlines gets the best that meets them, slopes first.",
    )
    max_share: Count = key(
        1000, "Priority: the largest `share` to advise. The default gives way if it costs over 1%."
    )
    method: Literal["bertsimas-mourtzinou"] | None = key(
        None,
        "Priority: choose the policy on that paper's heavy-traffic region, not the default one.",
    )
    levels: Count | None = key(None, "Priority: how many hardware levels there are to assign.")
    new_devices: Whole = key(0, "MS/TP: how many addresses to keep open above the top one.")
    min_period: Positive | None = key(
        None, "The shortest period to advise, for timers with no such key of their own."
    )
    max_period: Positive | None = key(
        None, "The longest period to advise, for timers with no such key of their own."
    )
    interval: Positive | None = key(
        None, "Priority: how long each count of a `timetable` holds; by default an hour."
    )
    repeat: Repeat | None = key(
        None,
        'Priority: `"day"`, `"week"` or a length, after which the advised `timetable` starts over. '
        "By default it is the model's, or else a week for a log of two weeks or more, or a day.",
    )
    shrinkage: Annotated[Amount, Field(lt=1)] = key(
        0.0,
        "Priority: the share of paid time for which staff cannot serve. It only raises the numbers "
        "to roster for a `timetable`.",
    )

    @property
    def named_form(self) -> str | None:
        """The form, if one was asked for. Naming the default is not the same as naming none."""
        return self.form if "form" in self.model_fields_set else None

    def given(self) -> dict[str, object]:
        """Return the keys that differ from their defaults, or that bind by being named."""
        named = [name for name in _BINDING_IF_NAMED if name in self.model_fields_set]
        return super().given() | {name: getattr(self, name) for name in named}

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        """Refuse an empty `vary`, a wrong number of objectives, and bounds that cross."""
        if self.vary == ():
            raise ModelError("key 'vary': name at least one decision")
        if self.objective is not None:
            has_repeats = len(set(self.objective)) < len(self.objective)
            if has_repeats or len(self.objective) not in (1, 2):
                raise ModelError(
                    "key 'objective': give one name, or two different ones for a front"
                )
        if (self.min_period or 0) > (self.max_period or math.inf):
            raise ModelError(f"key 'min_period': it is above max_period = {self.max_period:g}")
        return self

    def check(
        self, kind: str, keys: tuple[str, ...], vary: tuple[str, ...], objectives: tuple[str, ...]
    ) -> None:
        """Refuse the keys, decisions and objectives that a kind of system does not have."""
        for name in super().given():
            if name not in (*_KEYS_OF_EVERY_KIND, *keys):
                raise ModelError(f"key {name!r} does not apply to a {kind} model")
        for name, noun, known in (("vary", "decision", vary), ("objective", "name", objectives)):
            for word in getattr(self, name) or ():
                if word not in known:
                    raise ModelError(f"key {name!r}: {unknown(noun, word, known)}")
