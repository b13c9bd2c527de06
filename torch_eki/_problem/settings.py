"""The options that apply to some methods only."""

from dataclasses import dataclass, fields

from torch_eki._problem.arrays import number

_REGULARIZATIONS = ("fixed", "adaptive", "adaptive-members")


@dataclass(frozen=True)
class Settings:
    """Checked on construction. See ``TEKIOptimizer`` for their meaning."""

    inflation: float = 0.0
    regularization: str = "fixed"
    theta_max: float | None = None
    rtol: float | None = None
    atol: float | None = None
    tol: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "inflation", number(self.inflation, "inflation"))
        if self.inflation >= 1:
            raise ValueError(f"inflation must be in [0, 1), got {self.inflation}.")
        if self.regularization not in _REGULARIZATIONS:
            raise ValueError(
                f"regularization must be one of {_REGULARIZATIONS}, "
                f"got {self.regularization!r}."
            )
        for name in ("theta_max", "rtol", "atol", "tol"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, number(value, name, positive=name != "atol"))
        if self.theta_max is not None and not self.adaptive:
            raise ValueError(
                "theta_max limits adaptive regularisation, but regularization is 'fixed'. "
                "Pass regularization='adaptive', or leave theta_max out."
            )
        if self.tol is not None and self.adaptive:
            raise ValueError(
                "tol is a gain in Φ, but adaptive regularisation changes Φ as it goes. Leave "
                "tol out, and end the flow with t_end."
            )

    @property
    def adaptive(self) -> bool:
        """Whether the prior's precisions θ move."""
        return self.regularization != "fixed"

    def changed(self) -> list[str]:
        """The names of those that are not at their default."""
        return [f.name for f in fields(self) if getattr(self, f.name) != f.default]
