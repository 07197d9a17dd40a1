import pytest


@pytest.fixture(scope="session")
def engine():
    from engine import SharedEngine

    with pytest.MonkeyPatch.context() as patch:
        shared = SharedEngine(patch)
        yield shared
        shared.let_go()
