"""Converts the content of format 1, which named each record's class, to that of format 2.

This module alone knows those names. The flows and ``"stochastic"`` keep their states. Every
other method starts again from a summary: the posterior iteration from its members, and the
rest from the estimate.
"""

import importlib
import math
import sys
from typing import Any

import torch
from torch import Tensor

from torch_eki._problem.problem import Problem

Record = dict[str, Any]

_KINDS = {
    "EulerFlow": "euler",
    "ExponentialFlow": "exponential",
    "OdeFlow": "odeint",
    "Stochastic": "stochastic",
    "Posterior": "posterior",
}
_COLUMNS = ("step", "evaluations", "rounds", "failures", "time", "loss", "spread")
# The modules that a pickled Result or prior of that release names, and where they are now.
_TERMS = ("bounds", "coordinates", "gaussian", "laplacian", "prior")
_MOVED = {"_result": "_results.result", "_driver.uncertainty": "_results.uncertainty"} | {
    f"_terms.{name}": f"_problem.{name}" for name in _TERMS
}


def admit_pickles() -> None:
    """Let ``pickle`` find the classes that have moved. Their new fields all have defaults."""
    for old, new in _MOVED.items():
        sys.modules[f"torch_eki.{old}"] = importlib.import_module(f"torch_eki.{new}")


def converted(content: Record, problem: Problem, device: torch.device) -> Record:
    """The same content in format 2. The old one is left as it is."""
    snapshot = _unnamed(content["snapshot"])
    old = _on(device, content["snapshot"]["state"])
    kind = _KINDS.get(old["class"], "")
    snapshot["state"] = {**_unnamed(old), "kind": kind, "version": 1}
    if kind == "stochastic":
        snapshot["state"]["exhausted"] = False
    # The points of an ask were not saved. Only a flow is sure to ask for them again.
    stale = kind in ("", "posterior")
    snapshot["told"] = [_batch(batch) | {"stale": stale} for batch in snapshot["told"]]
    if asked := snapshot.pop("asked"):
        waiting = {"outputs": torch.empty(0), "done": torch.zeros(asked, dtype=torch.bool)}
        snapshot["asked"] = _batch(waiting) | {"stale": stale}
    result: Record = {"snapshot": snapshot, "summary": _summary(old, problem), "runs": []}
    if "history" in content:
        columns = content["history"].reshape(-1, len(_COLUMNS)).T
        result["history"] = dict(zip(_COLUMNS, columns, strict=True))
        result |= {name: list(map(_batch, content[name])) for name in ("journal", "closing")}
    return result


def _batch(old: Record) -> Record:
    seconds = torch.full(old["done"].shape, math.nan, dtype=torch.float64)
    return _unnamed(old) | {
        "outputs": old["outputs"] if len(old["outputs"]) else None,
        "done": {"numpy": old["done"]},
        "seconds": {"numpy": seconds},
    }


def _unnamed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _unnamed(item) for key, item in value.items() if key != "class"}
    return [_unnamed(item) for item in value] if isinstance(value, list | tuple) else value


def _on(device: torch.device, value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _on(device, item) for key, item in value.items()}
    return value.to(device) if isinstance(value, Tensor) else value


def _summary(state: Record, problem: Problem) -> Record:
    name = state["class"]
    if name == "BatchWatch":
        # Scales that were measured on one batch would mislead a network on the next.
        return _summary(state["inner"], problem) | {"scales": None}
    if name == "PosteriorSearch":
        inner = _summary(state["search"], problem)
        members = inner["members"][torch.arange(state["size"]) % len(inner["members"])]
        return inner | {"method": "posterior", "members": members, "uncertainty": None}
    if name in _KINDS:
        return _of_span(state)
    summary = _of_subspace(state, problem) if name == "Subspace" else _of_descent(state)
    if state.get("ensemble") is not None:
        summary["members"] = state["ensemble"]
    else:
        problem.clip_(summary["members"])
    return summary


def _of_span(state: Record) -> Record:
    frame, anomalies = state["frame"], state["anomalies"]
    coordinates = torch.nn.functional.pad(state["mean"] + anomalies, (0, 1), value=1.0)
    size = len(anomalies)
    has_posterior = state.get("pattern") is not None
    return {
        "estimate": state["centre"],
        "method": state.get("solver", _KINDS[state["class"]]),
        "spread": max(float((anomalies @ state["metric"] * anomalies).sum()) / size, 0.0),
        "precisions": state.get("theta"),
        "members": coordinates.to(frame) @ frame,
        "uncertainty": anomalies @ frame[:-1].double() / size**0.5 if has_posterior else None,
        "sampled": True,
    }


def _of_subspace(state: Record, problem: Problem) -> Record:
    centre, frame, width = state["centre"], state["frame"], state["width"]["value"]
    rows = _centred_draws(state["size"], centre, state["seed"])
    rows *= width * state["size"] ** 0.5 / rows.norm(dim=0).clamp_min(1e-20)
    if frame["coloured"] and problem.penalty.prior is not None:
        rows = problem.penalty.prior.colour(rows)
    own_scales = frame["given"] and problem.penalty.prior is None
    return {
        "estimate": centre,
        "method": "subspace",
        "spread": width**2 * state["variance"],
        "loss": state["progress"]["value"],
        "scales": frame["scale"] if own_scales else None,
        "members": rows.mul_(frame["scale"]).add_(centre),
    }


def _of_descent(state: Record) -> Record:
    """For the states of Gauss-Newton, and the wide start."""
    centre, widths, layout = state["centre"], state["widths"], state["layout"]
    pattern = _centred_draws(layout["size"], widths, layout["seed"])
    pattern *= widths / pattern.square().mean(0).sqrt()
    free = layout["given"] != 0
    scales = layout["given"].clone()
    if "scale" in state:
        scales[free] = state["scale"]
    uncertainty = None
    if state.get("curvature") is not None:
        root = _covariance_root(state["curvature"]["matrix"], state["curvature"]["variance"])
        uncertainty = root.new_zeros(len(root), len(centre))
        uncertainty[:, free] = root
    return {
        "estimate": centre,
        "method": "posterior" if state["class"] == "WideStart" else "gauss-newton",
        "spread": float(widths.square().sum()),
        "loss": state.get("value"),
        "scales": scales if scales.isfinite().any() else None,
        "members": (centre + pattern).to(centre.dtype),
        "uncertainty": uncertainty,
    }


def _centred_draws(size: int, like: Tensor, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    draws = torch.randn(size, len(like), generator=generator, dtype=like.dtype).to(like.device)
    return draws.sub_(draws.mean(0))


def _covariance_root(jacobian: Tensor, variance: float) -> Tensor:
    """F with FᵀF = variance (AᵀA)⁻¹, by the rules that gave a finished fit its ``std``."""
    norms = jacobian.norm(dim=0)
    norms = torch.where(norms > 0, norms, 1.0)
    _, values, right = torch.linalg.svd(jacobian / norms, full_matrices=False)
    kept = values > 4 * torch.finfo(values.dtype).eps * values[:1].sum()
    if not kept.any() or variance == math.inf:
        return torch.full_like(norms[None], math.inf)
    root = variance**0.5 * right[kept] / values[kept, None] / norms
    return root.masked_fill(right[kept].square().sum(0) < 1 - 1e-6, math.inf)
