"""An operator's models that go wrong."""

import os
import time
from types import SimpleNamespace

from tests.support.callback import PARAMETERS, log_density


class Fragile:
    parameters = ({"name": "x"},)

    def log_density(self, points):
        raise ZeroDivisionError("the model's own fault")


class Brittle:
    """The usual test posterior, with a solver that gives up where mu is `above` a value."""

    def bind(self, data):
        def solve(points):
            if (points[:, 0] > data["above"]).any():
                raise ArithmeticError("solver gave up")
            return log_density(points)

        return SimpleNamespace(parameters=PARAMETERS, log_density=solve)


class Line:
    """A simulator of one series at three times."""

    parameters = ({"name": "slope"},)

    def simulate(self, points):
        return {"predictions": {"y": points * [1, 2, 3]}, "derived": {"ends": points * [1, 3]}}


class Sluggish:
    parameters = ({"name": "x"},)

    def log_density(self, points):
        time.sleep(2 * len(points))
        return -(points[:, 0] ** 2)


class Deadly:
    parameters = ({"name": "x"},)

    def log_density(self, points):
        os._exit(1)


class Patchy:
    """A standard normal, which calls `hazard` with each batch first."""

    parameters = ({"name": "x"},)

    @staticmethod
    def hazard(x):
        pass

    def log_density(self, points):
        self.hazard(points[:, 0])
        return -(points[:, 0] ** 2) / 2
