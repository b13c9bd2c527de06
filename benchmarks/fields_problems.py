"""Inverse problems for fields, with their exact minimisers. None of it uses torch-eki."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded, solve, solve_triangular
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import Matern


def midpoints(side: int) -> np.ndarray:
    """``(side², 2)``: the row and column coordinates of the cells, by rows."""
    places = (np.arange(side) + 0.5) / side
    return np.stack(np.meshgrid(places, places, indexing="ij"), -1).reshape(-1, 2)


@dataclass(frozen=True)
class Field:
    """A model with its prior and noise. ``distances`` are from each datum to each cell."""

    side: int
    length: float
    nu: float
    forward: Callable[[np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray], np.ndarray]
    noise_std: np.ndarray
    distances: np.ndarray

    @cached_property
    def covariance(self) -> np.ndarray:
        return Matern(self.length, nu=self.nu)(midpoints(self.side))

    @cached_property
    def root(self) -> np.ndarray:
        return np.linalg.cholesky(self.covariance)

    def draw(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """A truth from the prior, and its noisy data."""
        random = np.random.default_rng(seed)
        truth = self.root @ random.standard_normal(self.side**2)
        noise = self.noise_std * random.standard_normal(len(self.noise_std))
        return truth, self.forward(truth) + noise

    def loss(self, u: np.ndarray, y: np.ndarray) -> float:
        """Φ, without any noise of the model's own."""
        z = solve_triangular(self.root, u, lower=True)
        return (np.sum(((self.forward(u) - y) / self.noise_std) ** 2) + z @ z) / 2

    def exact(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The minimiser of Φ, by Gauss-Newton on exact Jacobians, and the deviations there."""
        u = np.zeros(self.side**2)
        for _ in range(40):
            slopes = self.jacobian(u) / self.noise_std[:, None]
            cross = slopes @ self.covariance
            gain = solve(cross @ slopes.T + np.eye(len(y)), cross, assume_a="pos")
            step = (slopes @ u - (self.forward(u) - y) / self.noise_std) @ gain - u
            before = self.loss(u, y)
            while (after := self.loss(u + step, y)) > before + 1e-6:
                step /= 2
            u = u + step
            if before - after < 1e-3:
                break
        return u, np.sqrt(1 - np.sum(cross * gain, 0))


class _Darcy:
    """The equations of ``torch_eki.Darcy2D()``, by a banded Cholesky factor."""

    def __init__(self, side: int) -> None:
        self.side = side
        sources = [(0.5, 0.5), (0.25, 0.25), (0.25, 0.75), (0.75, 0.25), (0.75, 0.75)]
        self.sources, self.wells = self._at(np.array(sources)), self._at(midpoints(8))

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return (self._solve(u, self.sources) @ self.wells.T).ravel()

    def jacobian(self, u: np.ndarray) -> np.ndarray:
        """By the adjoint: each face adds its two drops in head, times its own slope."""
        side, resistance = self.side, np.exp(-u).reshape(self.side, -1)
        heads = self._solve(u, np.concatenate([self.sources, self.wells]))
        heads = np.pad(heads.reshape(-1, side, side), ((0, 0), (1, 1), (1, 1)))
        down, along = self._conductances(u)
        total = 0.0
        for drops, conductance, before, after in (
            (np.diff(heads[:, :, 1:-1], axis=1), down, np.s_[..., :-1, :], np.s_[..., 1:, :]),
            (np.diff(heads[:, 1:-1], axis=2), along, np.s_[..., :-1], np.s_[..., 1:]),
        ):
            faces = drops[:5, None] * drops[5:] * conductance**2 / 2
            total = total - (faces[before] + faces[after]) * resistance
        return np.reshape(total, (-1, side**2))

    def _at(self, places: np.ndarray) -> np.ndarray:
        apart = np.abs(places[:, None] - midpoints(self.side)) * self.side
        return (1 - apart).clip(0).prod(-1)

    def _conductances(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        r = np.pad(np.exp(-u).reshape(self.side, -1), 1)
        return 2 / (r[:-1, 1:-1] + r[1:, 1:-1]), 2 / (r[1:-1, :-1] + r[1:-1, 1:])

    def _solve(self, u: np.ndarray, right: np.ndarray) -> np.ndarray:
        down, along = self._conductances(u)
        band = np.zeros((self.side + 1, self.side**2), order="F")
        band[0] = (down[:-1] + down[1:] + along[:, :-1] + along[:, 1:]).ravel()
        band[1] = -np.pad(along[:, 1:-1], ((0, 0), (0, 1))).ravel()
        band[-1] = -down[1:].ravel()
        factor = cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)
        return cho_solve_banded((factor, True), right.T, check_finite=False).T


def darcy(side: int = 40, length: float = 0.15, nu: float = 0.5) -> Field:
    """Five sources and 8×8 wells. Noise: 2% of the head at u = 0, plus 0.2% of the most."""
    model = _Darcy(side)
    heads = model(np.zeros(side**2))
    noise_std = 0.02 * heads + 0.002 * heads.max()
    distances = np.tile(cdist(midpoints(8), midpoints(side)), (5, 1))
    return Field(side, length, nu, model, model.jacobian, noise_std, distances)


def _averages(
    side: int, length: float, nu: float, weights: np.ndarray, distances: np.ndarray
) -> Field:
    matrix, noise_std = weights / weights.sum(1, keepdims=True), np.full(len(weights), 0.05)
    return Field(side, length, nu, lambda u: matrix @ u, lambda _: matrix, noise_std, distances)


def blur(side: int = 48, length: float = 0.1, nu: float = 0.5) -> Field:
    """20×20 Gaussian averages of deviation 0.025, with noise of 5% of the prior's deviation."""
    distances = cdist(midpoints(20), midpoints(side))
    return _averages(side, length, nu, np.exp(-((distances / 0.025) ** 2) / 2), distances)


def rays(side: int = 40, length: float = 0.15, nu: float = 0.5) -> Field:
    """Averages along 16×16 straight rays from one side to the other, with noise of 0.05."""
    left, right = midpoints(16).T[:, :, None]
    along = (np.arange(20 * side) + 0.5) / (20 * side)
    crossed = ((left + (right - left) * along) * side).astype(int) * side
    cells = crossed + (along * side).astype(int)
    counts = np.array([np.bincount(ray, minlength=side**2) for ray in cells], float)
    y, x = midpoints(side).T
    distances = np.abs(left + (right - left) * x - y) / np.hypot(1, right - left)
    return _averages(side, length, nu, counts, distances)
