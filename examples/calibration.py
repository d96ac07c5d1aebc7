"""Calibrate how a drug is absorbed and cleared, and draw the data in their bands."""

import numpy as np
from scipy import stats

from marginald import calibrate

# Theophylline in one patient's blood after 4.02 mg/kg by mouth (Upton's study; R's `Theoph`).
hours = np.array([0.25, 0.57, 1.12, 2.02, 3.82, 5.1, 7.03, 9.05, 12.12, 24.37])
measured = [2.84, 6.57, 10.5, 9.66, 8.58, 8.36, 7.47, 6.89, 5.94, 3.28]


def simulate(x):
    uptake, loss, volume = x
    shape = np.exp(-loss * hours) - np.exp(-uptake * hours)
    return 4.02 / volume * uptake / (uptake - loss) * shape


priors = {"uptake": stats.loguniform(0.5, 10), "loss": stats.loguniform(0.01, 0.4)}
priors |= {"volume": stats.lognorm(0.5, scale=0.5), "noise": stats.halfnorm(0, 1)}
observations = {"theophylline, mg/L": {"x": hours, "values": measured, "sd": "noise"}}
fit = calibrate(simulate, priors, observations)
print(fit)
figure = fit.plot_predictions()
figure.axes[1].set_xlabel("hours after the dose")
figure.savefig("calibration.png")
