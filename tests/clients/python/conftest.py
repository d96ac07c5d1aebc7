import pytest


@pytest.fixture
def _shared_service(service, monkeypatch):
    """Makes the shared service the client's default."""
    monkeypatch.setenv("MARGINALD_URL", service.url)
    monkeypatch.delenv("MARGINALD_API_KEY", raising=False)
