import os

for pool in ("OPENBLAS", "OMP"):
    os.environ.setdefault(f"{pool}_NUM_THREADS", "1")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from stopewatch import load_site  # noqa: E402
from stopewatch.simulation.picks import Simulator  # noqa: E402
from tests.mines import small_site  # noqa: E402
from trials.harness import Service  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    return load_site(small_site(tmp_path_factory.mktemp("site")))


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    """A whole service on the small site, shared by a module. Its `simulator` makes events for it."""
    folder = tmp_path_factory.mktemp("service")
    with Service(small_site(folder), folder / "data", "--workers", 1) as running:
        running.simulator = Simulator(load_site(running.site), seed=1)
        yield running.wait()
