"""The marginal distributions of a log posterior. The code is in `marginald_client`."""

from marginald_client import *  # noqa: F403
from marginald_client import __all__ as __all__
