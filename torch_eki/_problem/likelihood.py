"""A data term from ``torch.distributions``: −Σ log p(y | outputs)."""

import math
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, constraints

from torch_eki._problem.data import Data
from torch_eki._problem.free_outputs import FreeReader, Layout, layout_of, rebuilt
from torch_eki._problem.information import stand_in
from torch_eki._problem.noise import Noise
from torch_eki._problem.problem import Kind
from torch_eki._problem.series import OUTPUT, Reader, Series, same_shape

# Stands in for an output of exactly 0, where derivatives such as that of 0 · log μ are NaN.
_NEAR_ZERO = 1e-100

Term = Callable[[Any, Tensor], Tensor]


def _surprise(distribution: Any, y: Tensor) -> Tensor:
    return -distribution.log_prob(y)


class Mismatch(ValueError):
    """The likelihood does not fit the data, whatever the parameters."""


@dataclass(frozen=True)
class Observed:
    """One series' data, with the smallest in place of each gap, and the mask of the rest."""

    series: Series
    values: Tensor
    present: Tensor | None

    def total(self, distribution: Any, term: Term) -> Tensor:
        """The sum of ``term`` over the data that are present."""
        while isinstance(distribution, distributions.Independent):
            distribution = distribution.base_dist
        shape = self._shape_under(distribution)
        y = self.values.reshape(shape)
        self._require_support(distribution, y)
        terms = term(distribution, y).expand(
            shape[: len(shape) - len(distribution.event_shape)]
        )
        if self.present is None:
            return terms.sum()
        present = self.present.reshape((*terms.shape, -1))
        if not present.all(-1).equal(present.any(-1)):
            raise Mismatch(
                f"{self._name} has gaps inside one event of its {type(distribution).__name__}. "
                "Mark whole events as missing, or use a distribution of single numbers."
            )
        return terms[present[..., 0]].sum()

    @property
    def _name(self) -> str:
        return self.series.name("observations")

    def _shape_under(self, distribution: Any) -> tuple[int, ...]:
        if not isinstance(distribution, Distribution):
            raise Mismatch(
                f"likelihood must return a torch.distributions object for {self._name}, as "
                f"lambda mean: Poisson(mean) does; got {type(distribution).__name__}."
            )
        own, shape = (*distribution.batch_shape, *distribution.event_shape), self.series.shape
        if same_shape(own, shape):
            return own
        pairs = zip(reversed(own), reversed(shape), strict=False)
        if len(own) <= len(shape) and all(mine in (1, theirs) for mine, theirs in pairs):
            return shape
        raise Mismatch(
            f"likelihood must describe the shape of {self._name}, {shape}; got a "
            f"{type(distribution).__name__} of shape {own}."
        )

    def _require_support(self, distribution: Distribution, y: Tensor) -> None:
        support = type(distribution).support
        if not isinstance(support, constraints.Constraint) or constraints.is_dependent(support):
            return  # It depends on the outputs, so other parameters may do.
        if not (inside := support.check(y)).all():
            raise Mismatch(
                f"{self._name} holds {y[~inside][0].tolist()}, which is outside the support "
                f"of {type(distribution).__name__}. Choose another likelihood, or mark it NaN."
            )


@dataclass
class NegativeLogLikelihood:
    """The loss of one row of outputs, which is infinite outside the likelihood's support.

    Attributes:
        likelihood: the user's function, or a dict or list with one for each series.
        reader: for the structure of the observations.
        observed: the series that have any data.
        layout: that of the outputs, from the first good run on.
        width: K, from then on.
    """

    likelihood: Any
    reader: Reader
    observed: tuple[Observed, ...]
    layout: Layout = None
    width: int = 1

    def __call__(self, row: Tensor) -> Tensor:
        try:
            value = self.evaluate(row)
        except Mismatch:
            raise
        except Exception:
            return row.sum() * 0 + math.inf
        return value.nan_to_num(math.inf, math.inf, math.inf)

    def information(self, row: Tensor) -> Tensor:
        """A function whose Hessian at ``row`` is the curvature to step with."""
        return self.evaluate(row, term=stand_in)

    def evaluate(
        self, row: Tensor, near_zero: float = _NEAR_ZERO, term: Term = _surprise
    ) -> Tensor:
        """As a call, but raises whatever the user's function raises."""
        row = row.double()
        outputs = rebuilt(self.layout or (len(row),), row + (row == 0).double() * near_zero)
        pairs = self._distributions(outputs)
        return torch.stack([observed.total(each, term) for observed, each in pairs]).sum()

    def _distributions(self, outputs: Any) -> list[tuple[Observed, Any]]:
        nested = bool(self.reader.series[0].path)
        if not callable(self.likelihood) or (nested and isinstance(self.likelihood, type)):
            return self._each_by_itself(outputs)
        try:
            return self._paired(self.likelihood(outputs))
        except Exception as error:
            # A function such as lambda mean: Normal(mean, 0.1) is meant for each series.
            with suppress(Exception):
                if nested:
                    return self._each_by_itself(outputs)
            raise error

    def _paired(self, whole: Any) -> list[tuple[Observed, Any]]:
        if self.reader.listed and isinstance(whole, list | tuple):
            return list(zip(_rows_of(self.observed[0], len(whole)), whole, strict=True))
        if len(self.reader.series) == 1 and isinstance(whole, Distribution):
            return [(self.observed[0], whole)]
        return [(one, self._part(whole, one, "likelihood's result")) for one in self.observed]

    def _each_by_itself(self, outputs: Any) -> list[tuple[Observed, Any]]:
        pairs = []
        for one in self.observed:
            function = self.likelihood
            if not callable(function):
                function = self._part(function, one, "likelihood")
            pairs.append((one, function(self._part(outputs, one, OUTPUT))))
        return pairs

    def _part(self, whole: Any, observed: Observed, name: str) -> Any:
        try:
            return self.reader.part(whole, observed.series, name)
        except ValueError as error:
            raise Mismatch(str(error)) from None


@dataclass(frozen=True)
class LikelihoodData(Data):
    """A row holds the model's outputs, flattened, and NaN if the likelihood refuses them."""

    term: NegativeLogLikelihood

    kind: ClassVar[Kind] = "outputs"

    @classmethod
    def of(
        cls,
        y: Tensor,
        present: Tensor | None,
        reader: Reader,
        arrays: list[Tensor],
        likelihood: Any,
    ) -> "LikelihoodData":
        """From the data that are present, and each series' own array."""
        _require_functions(likelihood, reader)
        observed = []
        for series, array in zip(reader.series, arrays, strict=True):
            if series.complex:
                raise TypeError(
                    "likelihood needs real observations, because torch has no complex "
                    "distributions. Pass the real and imaginary parts as two series."
                )
            array = array.to(y.device)
            if not (gaps := array.isnan()).all():
                filled = array.where(~gaps, array[~gaps].min())
                observed.append(Observed(series, filled, ~gaps if gaps.any() else None))
        missing = {
            one.series.path: ~one.present.cpu() for one in observed if one.present is not None
        }
        term = NegativeLogLikelihood(likelihood, reader, tuple(observed))
        return cls(y, None, present, Noise(), FreeReader(reader.series, 0, missing), term)

    @property
    def loss(self) -> NegativeLogLikelihood:
        return self.term

    def residuals(self, outputs: Tensor) -> Tensor:
        rows, term = outputs.reshape(len(outputs), -1).to(self.values), self.term
        good = rows[:, 0].isfinite().nonzero()[:, 0].tolist()
        if good and term.layout is None:
            term.layout, start = layout_of(rows[good[0]])
            term.width = rows.shape[1] - start
        values = rows.new_full((len(rows), term.width), math.nan)
        for i in good:
            if self.fault(rows[i]) is None:
                values[i] = rows[i, -term.width :]
        return values

    def fault(self, output: Tensor) -> str | None:
        if not output[0].isfinite():
            return None
        layout, start = layout_of(output)
        if layout != self.term.layout:
            return (
                f"the model's outputs had the shapes {layout}, and before {self.term.layout}."
            )
        row = output[start:].to(self.values)
        if not row.isfinite().all():
            return "the model returned NaN or infinity."
        try:
            value = float(self.term.evaluate(row))
            # A loss that depends on the stand-in for 0 is infinite in truth.
            other = (
                float(self.term.evaluate(row, _NEAR_ZERO**0.5)) if (row == 0).any() else value
            )
        except Mismatch as error:
            raise ValueError(str(error)) from None
        except Exception as error:
            return "likelihood refused the model's outputs.\n" + "".join(
                traceback.format_exception(error)
            )
        if math.isfinite(value) and math.isclose(value, other, abs_tol=1e-9):
            return None
        return "the data are impossible under the likelihood of the model's outputs."


def _rows_of(observed: Observed, count: int) -> list[Observed]:
    """A list of series of one length was read as one array, and this takes it apart."""
    values, present = observed.values, observed.present
    if count != len(values):
        raise Mismatch(f"likelihood must return {len(values)} distributions, got {count}.")
    return [
        Observed(
            replace(observed.series, path=(i,), shape=tuple(row.shape)),
            row,
            None if present is None else present[i],
        )
        for i, row in enumerate(values)
    ]


def _require_functions(likelihood: Any, reader: Reader) -> None:
    several = isinstance(likelihood, Mapping | list | tuple) and reader.series[0].path
    for series in reader.series:
        function = reader.part(likelihood, series, "likelihood") if several else likelihood
        if not callable(function):
            raise TypeError(
                "likelihood must be a function from the model's outputs to a distribution, "
                "such as torch.distributions.Poisson itself, or a dict of such functions for "
                f"a dict of series; got {type(function).__name__}."
            )
