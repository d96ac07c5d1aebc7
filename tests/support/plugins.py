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
