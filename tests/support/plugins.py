"""An operator's models that go wrong."""

import os
import time


class Fragile:
    parameters = ({"name": "x"},)

    def log_density(self, points):
        raise ZeroDivisionError("the model's own fault")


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
