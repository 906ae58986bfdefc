import pytest

from jaxscore.io import read_prices


@pytest.fixture
def read(tmp_path):
    """Return a function that reads text or bytes as the price file ACME.csv."""

    def read(text, **options):
        (tmp_path / "ACME.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        return read_prices(tmp_path / "ACME.csv", **options)

    return read
