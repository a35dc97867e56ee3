import pytest


@pytest.fixture
def save(tmp_path):
    """Writes text or bytes to table.csv, and returns its path."""

    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save
