"""The error for cells that can be read in two ways, which carries an answer to propose."""

from polopt.runtime.errors import ModelError


class AmbiguityError(ModelError):
    """Cells can be read in two ways. `likelier` has the `Answers` that give the likelier one."""

    def __init__(self, message: str, **likelier: str) -> None:
        super().__init__(message)
        self.likelier = likelier
