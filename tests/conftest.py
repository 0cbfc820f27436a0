import os
from pathlib import Path

# The suite runs one process a core; BLAS threads on top of that only contend.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def reference_data():
    """The folder of public files that the project checks against but does not ship."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("JCC_REFERENCE_DATA", default))
    if not folder.is_dir():
        pytest.skip("no reference data: set JCC_REFERENCE_DATA (see docs/development.md)")
    return folder
