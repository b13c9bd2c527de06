"""The paper's equations as it prints them, in NumPy and SciPy.

Nothing here uses the library, and every covariance is a dense matrix, so that tests and
benchmarks have an independent answer. Members are rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

Array = NDArray[np.float64]


def darcy(u: Array, sensors: int = 31) -> Array:
    """p at sensors that lie on nodes, from Green's function, which cancels nothing."""
    cells = u.shape[-1]
    resistance = np.exp(-u) / cells
    left = np.cumsum(resistance, -1)[..., :-1]
    right = np.cumsum(resistance[..., ::-1], -1)[..., -2::-1]
    up_to = np.cumsum(left, -1)
    beyond = np.cumsum(right[..., ::-1], -1)[..., ::-1] - right
    pressure = (right * up_to + left * beyond) / (left + right) / cells
    stride = cells // (sensors + 1)
    return pressure[..., stride - 1 :: stride]


def laplacian(n: int, beta: float = 1.0, alpha: float = 1.0) -> tuple[Array, Array]:
    """The eigenvalues of β(−Δ)^−α, and its eigenvectors as columns."""
    k = np.arange(1, n + 1)
    vectors = np.sin(np.pi * np.outer((k - 0.5) / n, k))
    vectors /= np.linalg.norm(vectors, axis=0)
    return n * beta * (k * np.pi) ** (-2.0 * alpha), vectors


@dataclass(frozen=True)
class Inversion:
    """Φ(u) = ½‖G(u) − y‖²/σ² + (κ/2)‖u‖²_C₀, with C₀ = V diag(λ) Vᵀ and a batched G."""

    forward: Callable[[Array], Array]
    observations: Array
    noise_std: float
    eigenvalues: Array
    vectors: Array
    weight: float = 1.0

    def residuals(self, members: Array) -> Array:
        """Rows whose half squared length is Φ."""
        misfit = (self.forward(members) - self.observations) / self.noise_std
        penalty = members @ self.vectors * np.sqrt(self.weight / self.eigenvalues)
        return np.hstack([misfit, penalty])

    def loss(self, u: Array) -> float:
        return 0.5 * float(np.sum(self.residuals(u[None]) ** 2))

    def random_members(self, size: int, random: np.random.Generator) -> Array:
        draws = random.standard_normal((size, len(self.eigenvalues)))
        return draws * np.sqrt(self.eigenvalues) @ self.vectors.T

    def basis_members(self, size: int) -> Array:
        return (self.vectors * np.sqrt(self.eigenvalues)).T[:size].copy()

    def flow(
        self, first: Array, end: float, inflation: float = 0.0, rtol: float = 1e-7
    ) -> tuple[Array, int]:
        """The TEKI flow with inflation by RK45: the last members, and the model runs."""
        precision = self.vectors * (self.weight / self.eigenvalues) @ self.vectors.T

        def field(_: float, state: Array) -> Array:
            u = state.reshape(first.shape)
            pull = (u - inflation * (u - u.mean(0))) @ precision
            return self._velocity(u, pull, inflation).ravel()

        last, calls = _integrate(field, first.ravel(), end, rtol)
        return last.reshape(first.shape), calls * len(first)

    def adaptive_flow(
        self, first: Array, end: float, per_member: bool, limit: float = np.inf
    ) -> tuple[Array, Array]:
        """Both levels of the adaptive flow: the last members, and θ ≤ ``limit``."""
        theta = np.minimum(self.weight / self.eigenvalues, limit)
        theta = np.tile(theta, (len(first), 1)) if per_member else theta

        def field(_: float, state: Array) -> Array:
            u = state[: first.size].reshape(first.shape)
            precisions = np.minimum(state[first.size :].reshape(theta.shape), limit)
            a = u @ self.vectors
            rate = -0.5 * (a if per_member else a.mean(0)) ** 2 + 0.5 / precisions
            rate[(precisions >= limit) & (rate > 0)] = 0
            velocity = self._velocity(u, (a * precisions) @ self.vectors.T, 0.0)
            return np.append(velocity, rate)

        last, _ = _integrate(field, np.append(first, theta), end, 1e-8)
        members, precisions = np.split(last, [first.size])
        return members.reshape(first.shape), precisions.reshape(theta.shape)

    def span_minimum(self, first: Array, start: Array | None = None) -> Array:
        """The minimiser of Φ over the members' affine span, from their mean or ``start``."""
        centre = first.mean(0) if start is None else start
        directions = first[1:] - first[0]
        with np.errstate(all="ignore"):
            fit = least_squares(
                lambda c: self.residuals((centre + c @ directions)[None])[0],
                np.zeros(len(directions)),
                ftol=1e-13,
                xtol=1e-13,
                gtol=1e-13,
            )
        return centre + fit.x @ directions

    def _velocity(self, u: Array, pull: Array, inflation: float) -> Array:
        """C^{uG} Γ⁻¹ (y − G + ρ(G − Ḡ)) − C(u) pull, for each member."""
        outputs = self.forward(u)
        anomalies, output_anomalies = u - u.mean(0), outputs - outputs.mean(0)
        covariance = anomalies.T @ anomalies / len(u)
        cross_covariance = anomalies.T @ output_anomalies / len(u)
        innovation = self.observations - outputs + inflation * output_anomalies
        return innovation / self.noise_std**2 @ cross_covariance.T - pull @ covariance


def _integrate(
    field: Callable[[float, Array], Array], state: Array, end: float, rtol: float
) -> tuple[Array, int]:
    # Trial steps may overflow the model. RK45 rejects them.
    with np.errstate(all="ignore"):
        solution = solve_ivp(field, (0, end), state, rtol=rtol, atol=rtol / 1000)
    if not solution.success:
        raise RuntimeError(f"SciPy's integration failed: {solution.message}")
    return solution.y[:, -1], solution.nfev


def first_experiment(seed: int = 0) -> Inversion:
    """Darcy on 256 cells, with β = 10, κ = 1e-4 and noise of deviation 0.1."""
    random = np.random.default_rng(seed)
    eigenvalues, vectors = laplacian(256, beta=10.0)
    truth = vectors @ (np.sqrt(eigenvalues) * random.standard_normal(256))
    observations = darcy(truth) + 0.1 * random.standard_normal(31)
    return Inversion(darcy, observations, 0.1, eigenvalues, vectors, weight=1e-4)
