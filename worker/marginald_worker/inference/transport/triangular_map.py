"""A map that takes a posterior of many parameters close to a standard normal.

    t = (u - centre) W,    y_k = S((t_k - shift_k) / scale_k; skew_k, tail_k)

The first few t are the hubs, such as a hierarchy's scales. Every shift, log scale, skew and tail
is a polynomial in the hubs that come before it, so the map is triangular in t (Marzouk and others
2016). S is a sinh-arcsinh curve (Jones and Pewsey 2009), which has an inverse in closed form.
Single precision is enough after the whitening, and several times quicker.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from math import factorial
from typing import Self

import numpy as np
from numpy.typing import NDArray

from marginald_worker.inference.problem import Array, Indices

Single = NDArray[np.float32]
Backward = Callable[[Single], tuple[Single, list[tuple[Single, Single]]]]

_DEGREE = 3
# Sds. The step of a difference in single precision.
_STEP = 0.01
# Sds. Beyond the first, S turns from a cubic into a power. Beyond the second, a hub has no effect.
_SHOULDER, _HUB_REACH = 3.5, 6.0
_LARGEST_LOG_SCALE, _LARGEST_SKEW, _FURTHEST = 12.0, 0.98, 1e4


def single(values: Array | Single) -> Single:
    return np.asarray(values, dtype=np.float32)


@dataclass(frozen=True)
class HermiteBasis:
    """Orthonormal polynomials of m standard normals, by rising degree. `powers` is (b, m)."""

    powers: Indices
    lowered: Indices
    """(m, b): the polynomial that has one power less of each variable."""

    @property
    def degrees(self) -> Indices:
        return np.asarray(self.powers.sum(axis=1))

    def __call__(self, x: Single) -> Single:
        """At (m, n) points: (b, n)."""
        each = [np.ones_like(x), x]
        for power in range(1, _DEGREE):
            each.append(x * each[-1] - power * each[-2])
        table = np.array([term / factorial(power) ** 0.5 for power, term in enumerate(each)])
        return single(table[self.powers, np.arange(len(x))].prod(axis=1))

    def gradient(self, values: Single, weights: Single) -> Single:
        """That of the weighted sum of the polynomials, (m, n), from their (b, n) values."""
        factors = single(np.sqrt(self.powers.T))[:, None]
        return single((factors @ (values[self.lowered] * weights))[:, 0])

    def allowed(self, d: int) -> Single:
        """(d, b): 1 where a polynomial holds only hubs that come before a coordinate."""
        last = ((self.powers > 0) * np.arange(1, self.powers.shape[1] + 1)).max(axis=1)
        return single(last <= np.arange(d)[:, None])


@cache
def hermite_basis(m: int) -> HermiteBasis:
    every = product(range(_DEGREE + 1), repeat=m)
    powers = sorted((each[::-1] for each in every if sum(each) <= _DEGREE), key=sum)
    place = {each: index for index, each in enumerate(powers)}
    lowered = [
        [place.get(tuple(each - less), 0) for each in powers] for less in np.eye(m, dtype=int)
    ]
    return HermiteBasis(np.array(powers), np.array(lowered))


@dataclass(frozen=True)
class TriangularMap:
    """`affine`, (2 d, b), gives the shifts and then the log scales from the hubs' polynomials.

    `shape`, (2 d, 1 + hubs), gives the skews and then the tails from the linear ones.
    Points `u` are (n, d). Points `t` and `y` are (d, n), which keeps each coordinate contiguous.
    """

    centre: Array
    whitening: Array
    affine: Single
    shape: Single

    @classmethod
    def linear(cls, centre: Array, whitening: Array, hubs: int) -> Self:
        rows, terms = 2 * len(centre), len(hermite_basis(hubs).powers)
        return cls(
            centre, whitening, single(np.zeros((rows, terms))), single(np.zeros((rows, 1 + hubs)))
        )

    @property
    def hubs(self) -> int:
        return int(self.shape.shape[1] - 1)

    @cached_property
    def root(self) -> Array:
        """du/dt, (d, d). The whitening is balanced first, since units may differ wildly."""
        sizes = np.linalg.norm(self.whitening, axis=1, keepdims=True)
        return np.asarray(np.linalg.inv(self.whitening / sizes).T / sizes)

    @cached_property
    def log_determinant(self) -> float:
        """That of the whitening."""
        return float(np.linalg.slogdet(self.whitening)[1])

    @property
    def axes(self) -> Array:
        """Unit vectors, (d, d): the direction of t that each parameter measures."""
        return np.asarray(self.root / np.linalg.norm(self.root, axis=1, keepdims=True))

    @property
    def hub_strengths(self) -> Array:
        """How much the shifts and scales change with each hub, beyond what a normal's do."""
        basis, d = hermite_basis(self.hubs), len(self.centre)
        shifts, scales = np.square(self.affine, dtype=float).reshape(2, d, -1).sum(axis=1)
        return np.asarray(np.sqrt((shifts * (basis.degrees > 1) + 2 * scales) @ basis.powers))

    def whitened(self, u: Array) -> Single:
        return single((self.whitening.T @ (u - self.centre).T).clip(-_FURTHEST, _FURTHEST))

    def unwhitened(self, t: Single) -> Array:
        return np.asarray(self.centre + (self.root @ t).T)

    def terms(self, t: Single) -> Single:
        """The hubs' polynomials, (b, n)."""
        return hermite_basis(self.hubs)(_softly_clipped(t[: self.hubs])[0])

    def forward(self, t: Single) -> tuple[Single, Single, Backward]:
        """The images y, the diagonal of dy/dt, and a function that differentiates.

        That takes the gradient of some E(y). It gives the gradient of E + log det(dy/dt) by t, and
        for `affine` and `shape` two factors, whose outer product is a point's gradient by those.
        """
        hubs, basis = self.hubs, hermite_basis(self.hubs)
        clipped, damping = _softly_clipped(t[:hubs])
        terms = basis(clipped)
        shift, inverse_scale, skew, log_tail = self._fields(terms, slice(None))
        x = ((t - shift) * inverse_scale / _SHOULDER).clip(-_FURTHEST, _FURTHEST)
        tail, (angle, root) = np.exp(log_tail), _arcsinh(x)
        angle *= tail
        sinh, cosh = _sinh_and_cosh(angle)
        width, rise = _SHOULDER / tail, cosh + skew * sinh
        y = width * (sinh + skew * (cosh - 1))

        def backward(by_y: Single) -> tuple[Single, list[tuple[Single, Single]]]:
            by_angle = by_y * width * rise + (sinh + skew * cosh) / rise
            by_x = (by_angle * tail - x / root) / root
            by_t = by_x * inverse_scale / _SHOULDER
            by_skew = (by_y * width * (cosh - 1) + sinh / rise) * _LARGEST_SKEW
            by_shape = np.concatenate([by_skew, by_angle * angle - by_y * y])
            room = (1 - np.square(np.concatenate([skew / _LARGEST_SKEW, log_tail]))).clip(min=0)
            by_shape *= room * np.sqrt(room)
            by_affine = np.concatenate([-by_t, -1 - by_x * x])
            by_terms = self.affine.T @ by_affine
            by_terms[: 1 + hubs] += self.shape.T @ by_shape
            by_t[:hubs] += basis.gradient(terms, by_terms) * damping
            return by_t, [(by_affine, terms), (by_shape, terms[: 1 + hubs])]

        return single(y), single(rise * inverse_scale / root), backward

    def inverse(self, y: Single) -> Single:
        """The points t that have these images."""
        t, hubs = np.zeros_like(y), self.hubs
        for rows in [*(slice(hub, hub + 1) for hub in range(hubs)), slice(hubs, None)]:
            terms = self.terms(t)
            shift, inverse_scale, skew, log_tail = self._fields(terms, rows)
            tail, level = np.exp(log_tail), np.sqrt(1 - skew * skew)
            angle = _arcsinh(single((y[rows] * tail / _SHOULDER + skew) / level))[0]
            angle -= np.log((1 + skew) / level)
            t[rows] = shift + _SHOULDER * _sinh_and_cosh(single(angle / tail))[0] / inverse_scale
        return t

    def hub_tangents(self, y: Single) -> Single:
        """The derivatives of t by each hub's image, (hubs, d, n), by differences."""
        steps = _STEP * np.eye(len(y), 1 + self.hubs, 1, dtype=np.float32)
        moved = self.inverse((y[:, None] + steps[..., None]).reshape(len(y), -1))
        moved = moved.reshape(len(y), 1 + self.hubs, -1).transpose(1, 0, 2)
        return np.ascontiguousarray((moved[1:] - moved[0]) / _STEP)

    def _fields(self, terms: Single, rows: slice) -> tuple[Single, Single, Single, Single]:
        """The shifts, inverse scales, skews and log tails of some coordinates."""
        d = len(self.centre)
        shift, log_scale = self.affine.reshape(2, d, -1)[:, rows] @ terms
        shape = self.shape.reshape(2, d, -1)[:, rows] @ terms[: 1 + self.hubs]
        skew, log_tail = shape / np.sqrt(1 + shape * shape)
        inverse_scale = np.exp(-log_scale.clip(-_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE))
        return shift, inverse_scale, _LARGEST_SKEW * skew, log_tail


def _softly_clipped(x: Single) -> tuple[Single, Single]:
    """Values that stay within the hubs' reach, and their derivatives."""
    excess = 1 + np.square(np.square(np.square(x / _HUB_REACH)))
    factor = 1 / np.sqrt(np.sqrt(np.sqrt(excess)))
    return x * factor, factor / excess


def _arcsinh(x: Single) -> tuple[Single, Single]:
    """It and the root of 1 + x^2. numpy's own is several times slower."""
    root = np.sqrt(1 + x * x)
    return np.copysign(np.log(np.abs(x) + root), x), root


def _sinh_and_cosh(x: Single) -> tuple[Single, Single]:
    up = np.exp(x) / 2
    down = 0.25 / up
    return single(up - down), single(up + down)
