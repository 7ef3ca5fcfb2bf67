import pytest

from stopewatch.simulation.swarm import cavern_site


@pytest.fixture(scope="session")
def cavern(tmp_path_factory):
    return cavern_site(tmp_path_factory.mktemp("cavern"))
