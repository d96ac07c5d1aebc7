import math

import pytest

from marginald_worker.contract.limits import Limits
from marginald_worker.contract.signature import PLAIN
from marginald_worker.evaluators.umbridge import UmBridge


@pytest.mark.parametrize("written", ["null", "-Infinity"], ids=["C++", "Python"])
def test_minus_infinity_as_each_server_writes_it(written):
    reply = f'{{"output":[[{written}]]}}'.encode()
    assert UmBridge(None, PLAIN, Limits()).values([reply], 1).log_density.tolist() == [-math.inf]
