"""A small neural network with the form of a log likelihood: an offset less a sum of squares.

    f = c - 1/2 sum_k (a_k exp(s_k + s))^2

Each of c, a_k, s_k and s is linear in the inputs and in one hidden layer. With no hidden layer
this is a normal, or a regression with unknown noise. A thin curved ridge needs only that one a_k
bends gently, where a stationary Gaussian process would have to resolve the ridge's width.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from marginald_worker.inference import tuning
from marginald_worker.inference.problem import Array

_LARGEST_LOG_SCALE = 15.0
# The typical value of a hidden unit, which is taken off so that the units are nearly centred.
_HIDDEN_LEVEL = 1.5
# The variance of an output's constant, as a multiple of that of its other weights.
_CONSTANT_VARIANCE = 10.0

Factors = list[tuple[Array, Array]]
"""For each layer, its inputs and the derivatives by its outputs, with a row for each point. The
derivative by that layer's weights is their outer product."""


@dataclass(frozen=True)
class Network:
    """`hidden` is (m, h) and `output` is (m + h, 2 d + 2), for m inputs of which the first is 1."""

    hidden: Array
    output: Array

    @classmethod
    def normal(cls, inputs: int, precision_root: Array, rng: np.random.Generator) -> Self:
        """A normal in the d inputs that follow the constant, with hidden units as yet unused."""
        d, units = len(precision_root), tuning.HIDDEN_UNITS
        hidden = rng.normal(0, tuning.HIDDEN_START_SD / np.sqrt(inputs - 1), (inputs, units))
        hidden[0] = rng.normal(size=units)
        return cls(hidden, np.zeros((inputs + units, 2 * d + 2))).centred_on(precision_root)

    def centred_on(self, precision_root: Array) -> Self:
        d, output = len(precision_root), np.zeros_like(self.output)
        output[1 : d + 1, :d], output[0, -1] = precision_root, (precision_root**2).sum() / 2
        return type(self)(self.hidden, output)

    def __call__(self, x: Array) -> Array:
        """The prediction at (n, m) inputs."""
        return self._forward(x)[0]

    def linearised(self, x: Array) -> tuple[Array, Factors]:
        """The prediction, and the factors of its Jacobian."""
        value, features, slope, residual, scale = self._forward(x)
        squares = residual**2
        by_output = np.column_stack(
            [-residual * scale, -squares, -squares.sum(axis=1), np.ones(len(x))]
        )
        by_hidden = (
            by_output
            @ self.output[x.shape[1] :].T
            * slope
            / (features[:, x.shape[1] :] + _HIDDEN_LEVEL)
        )
        return value, [(x, by_hidden), (features, by_output)]

    def for_inputs(self, change: Array) -> "Network":
        """The same function of new inputs, where old inputs = new inputs @ change."""
        m = len(change)
        return Network(change @ self.hidden, np.vstack([change @ self.output[:m], self.output[m:]]))

    def prior_sds(self) -> list[tuple[Array, Array]]:
        """For each layer: a factor for each input and for each output, whose product is the sd."""
        (m, units), d = self.hidden.shape, self.output.shape[1] // 2 - 1
        of_features = np.sqrt(np.r_[_CONSTANT_VARIANCE, np.ones(m + units - 1)])
        of_scales = tuning.LOG_SCALE_SD * min(1, tuning.FEW_PARAMETERS / d) ** 1.5
        of_outputs = np.repeat([tuning.RESIDUAL_SD, of_scales, tuning.OFFSET_SD], [d, d + 1, 1])
        of_units = np.full(units, tuning.HIDDEN_SD / np.sqrt(m))
        return [(np.ones(m), of_units), (of_features, of_outputs)]

    def _forward(self, x: Array) -> tuple[Array, Array, Array, Array, Array]:
        d, drive = self.output.shape[1] // 2 - 1, x @ self.hidden
        # A multiquadric: quadratic near the mass, and linear far out, as likelihoods tend to be.
        features = np.hstack([x, np.sqrt(1 + drive * drive) - _HIDDEN_LEVEL])
        outputs = features @ self.output
        log_scale = outputs[:, d : 2 * d] + outputs[:, -2:-1]
        scale = np.exp(log_scale.clip(-_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE))
        residual = outputs[:, :d] * scale
        return outputs[:, -1] - np.vecdot(residual, residual) / 2, features, drive, residual, scale
