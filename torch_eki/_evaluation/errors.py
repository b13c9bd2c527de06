"""What evaluation raises and warns."""

from torch import Tensor

WRONG_SHAPE = "the model's output had the wrong shape"


class EvaluationError(RuntimeError):
    """Too few runs of the model succeeded for the step to go on. Nothing has changed.

    The message has the counts, and the first cause with its traceback.
    """


class WrongShapeError(EvaluationError, ValueError):
    """Too few runs succeeded, and the others gave outputs of the wrong shape."""


class EvaluationWarning(RuntimeWarning):
    """Something about the model's runs that the method worked around."""


class BudgetExhausted(Exception):
    """The next round would exceed the budget, and was not started.

    Attributes:
        hope: a point of that round which promised to be lower, if the method names one.
    """

    hope: Tensor | None = None


class PointsNeeded(Exception):
    """A model outside Python has to run these points."""

    def __init__(self, points: Tensor) -> None:
        super().__init__()
        self.points = points
