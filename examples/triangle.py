"""Fit a curve to R's data set `BOD`, and draw the README's picture. python triangle.py"""

import numpy as np
from scipy import stats

from marginald import marginals

day, demand = np.array([[1, 2, 3, 4, 5, 7], [8.3, 10.3, 19, 16, 15.6, 19.8]])


def log_likelihood(x):
    top, rate, sd = x
    return stats.norm.logpdf(demand, top * (1 - np.exp(-rate * day)), sd).sum()


priors = {"top": stats.gamma(8, 0, 3), "rate": stats.gamma(2, 0, 0.25), "sd": stats.halfnorm(0, 3)}
fit = marginals(log_likelihood, priors, seed=1)
print(fit)
fit.triangle().savefig("triangle.png")
