import os

import pytest


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """Tests neither read the user's cache of analyses nor add to it."""
    os.environ["AOPINN_CACHE"] = str(tmp_path_factory.mktemp("cache"))
