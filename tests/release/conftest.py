import os

import pytest

from tests.release.product import Product


@pytest.fixture(scope="session")
def product():
    """Today's code. With KSKETCH_TEST_RELEASE=1 it is the release, which must pass its own pins."""
    return Product.released() if os.environ.get("KSKETCH_TEST_RELEASE") else Product()
