"""Load the client from where the `marginald-client` wheel keeps it.

The `marginald` wheel has the same packages under their own names. If the two wheels shared files,
removing one would break the other. Where both are installed, Python prefers a package to this
module, so the service gets the client that it came with.
"""

import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

_start = Path(__file__).with_name("marginald_client_only") / __name__ / "__init__.py"
_spec = spec_from_file_location(__name__, _start)
assert _spec is not None
assert _spec.loader is not None
sys.modules[__name__] = _package = module_from_spec(_spec)
_spec.loader.exec_module(_package)
