"""What to optimise: the `[optimize]` table of a model file."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from polopt.runtime.errors import ModelError, unknown
from polopt.system.description import ONE_OR_MORE, Amount, Count, Description, Positive, Whole


class Goal(Description):
    """The decisions to vary, the objective, and the bounds and budgets of the search.

    Each kind of system accepts its own part of these keys; docs/model-files.md lists them.
    """

    vary: Annotated[tuple[str, ...], ONE_OR_MORE] | None = None
    objective: Annotated[tuple[str, ...], ONE_OR_MORE] | None = None
    max_limit: Count = 32
    max_buffer: Count = 64
    max_visits: Count | None = None
    max_rotation: Positive | None = None
    total_buffer: Count | None = None
    load_margin: Amount = 0.0
    form: Literal["mix", "accumulating", "strict"] = "mix"
    levels: Count | None = None
    new_devices: Whole = 0

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if self.vary == ():
            raise ModelError("key 'vary': name at least one decision")
        if self.objective is not None and (
            len(self.objective) not in (1, 2) or len(set(self.objective)) < len(self.objective)
        ):
            raise ModelError("key 'objective': give one name, or two different ones for a front")
        return self

    def check(
        self, kind: str, keys: tuple[str, ...], vary: tuple[str, ...], objectives: tuple[str, ...]
    ) -> None:
        """Refuse the keys, decisions and objectives that a kind of system does not have."""
        for key in self.given():
            if key not in ("vary", "objective", "load_margin", *keys):
                raise ModelError(f"key {key!r} does not apply to a {kind} model")
        for key, what, known in (("vary", "decision", vary), ("objective", "name", objectives)):
            for word in getattr(self, key) or ():
                if word not in known:
                    raise ModelError(f"key {key!r}: {unknown(what, word, known)}")
