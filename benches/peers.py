"""The analyses that unifilter is measured against, in PyTorch and numpy, written from the equations."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

Floats = npt.NDArray[np.float32]
CLIP = 1000.0


@dataclass
class PseudoStep:
    """An Euler step of the reverse SDE: z <- keep z + pull score + sqrt(pull) noise."""

    alpha: float
    beta2: float
    keep: float
    pull: float
    damping: float


def schedule(count: int) -> Iterator[PseudoStep]:
    """That of Bao, Zhang and Zhang (arXiv:2309.00983)."""
    for k in range(count):
        t = 1 - k / count
        alpha, beta2 = 1 - t / 2, 0.025 + 0.975 * t
        yield PseudoStep(alpha, beta2, 1 + 0.5 / alpha / count, (0.975 + beta2 / alpha) / count, 1 - t)


def paired_plain(z: Tensor, members: Tensor, readings: Tensor, sd: float, steps: Sequence[PseudoStep]) -> Tensor:
    """The paired score filter with arctan readings, as its formulas read."""
    for s in steps:
        force = (readings - torch.atan(z)) / (1 + z * z) * (s.damping / sd**2)
        score = ((s.alpha * members - z) / s.beta2 + force).clamp(-CLIP, CLIP)
        z = s.keep * z + s.pull * score + math.sqrt(s.pull) * torch.randn_like(z)
    return z


def paired_in_place(z: Tensor, members: Tensor, readings: Tensor, sd: float, steps: Sequence[PseudoStep]) -> Tensor:
    """The same with no allocation in the loop, and as few passes over memory as eager operators allow."""
    z, score, spare, one = z.clone(), torch.empty_like(z), torch.empty_like(z), z.new_ones(())
    for s in steps:
        # The score is built up times beta2.
        torch.atan(z, out=spare).sub_(readings)
        torch.addcmul(one, z, z, out=score)
        torch.addcdiv(z, spare, score, value=s.beta2 * s.damping / sd**2, out=score)
        score.sub_(members, alpha=s.alpha).clamp_(-CLIP * s.beta2, CLIP * s.beta2)
        spare.normal_(std=math.sqrt(s.pull)).sub_(score, alpha=s.pull / s.beta2)
        torch.add(spare, z, alpha=s.keep, out=z)
    return z


def score_attention(z: Tensor, u: Tensor, alpha: float, beta2: float) -> Tensor:
    """Each sample's softmax mean of the members, by the fused attention kernel."""
    bias = (u * u).sum(1).mul_(-0.5 * alpha**2 / beta2)[None, None, None]
    keys = u[None, None]
    return torch.nn.functional.scaled_dot_product_attention(z[None, None], keys, keys, bias, scale=alpha / beta2)[0, 0]


def score_products(z: Tensor, u: Tensor, alpha: float, beta2: float) -> Tensor:
    """The same by two matrix products, with all J x M weights in memory."""
    logits = torch.addmm((u * u).sum(1), z, u.T, beta=-0.5 * alpha**2 / beta2, alpha=alpha / beta2)
    return logits.softmax(1) @ u


@dataclass
class Readings:
    """Those of one time."""

    sites: npt.NDArray[np.int64]
    through_arctan: npt.NDArray[np.bool_]
    values: Floats


def augmented_enkf(guess: Floats, cycles: Sequence[Readings], members: int, seed: int) -> Floats:
    """The stochastic EnKF on `paper-lorenz96`, with the parameters appended. Returns each cycle's mean state.

    It is in float32, with a row for each variable and numpy's fastest generator.
    """
    rng, d, dt, noise, sd = np.random.Generator(np.random.SFC64(seed)), len(guess), 0.02, 0.1, 0.05

    def normal(rows: int) -> Floats:
        return rng.standard_normal((rows, members), dtype=np.float32)

    ensemble = np.concatenate([guess[:, None] + 0.5 * normal(d), np.array([[8], [1], [1]], np.float32) + 4 * normal(3)])
    x, (advection, damping, forcing) = ensemble[:d], ensemble[d:]
    means = np.empty((len(cycles), d), np.float32)
    for mean, readings in zip(means, cycles, strict=True):
        ring = np.concatenate([x[-2:], x, x[:1]])
        change = ring[3:] - ring[:-3]
        change *= ring[1:-2]
        change *= dt * advection
        change += dt * forcing
        x *= 1 - dt * damping
        x += change
        x += noise * math.sqrt(dt) * normal(d)

        predicted = x[readings.sites]
        predicted[readings.through_arctan] = np.arctan(predicted[readings.through_arctan])
        misses = sd * normal(len(predicted))
        misses += readings.values[:, None]
        misses -= predicted
        predicted -= predicted.mean(1, keepdims=True)
        covariance = predicted @ predicted.T + (members - 1) * sd**2 * np.eye(len(predicted), dtype=np.float32)
        cross = predicted @ (ensemble - ensemble.mean(1, keepdims=True)).T
        ensemble += np.linalg.solve(covariance, cross).T @ misses
        mean[:] = x.mean(1)
    return means
