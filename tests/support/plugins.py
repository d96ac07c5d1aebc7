"""An operator's models that go wrong."""

import os


class Fragile:
    parameters = ({"name": "x"},)

    def log_density(self, points):
        raise ZeroDivisionError("the model's own fault")


class Deadly:
    parameters = ({"name": "x"},)

    def log_density(self, points):
        os._exit(1)
