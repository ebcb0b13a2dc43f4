import pytest


@pytest.fixture(autouse=True)
def nothing_is_gathered(monkeypatch):
    """The tests' matrices stand for large ones."""
    monkeypatch.setattr("gpuproj.inputs.blocked.SMALL_ENTRIES", 0)


@pytest.fixture
def one_thread():
    import dask

    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def no_room(monkeypatch):
    """No task can hold the whole of A, so it cannot cover for a fault in the passes."""
    monkeypatch.setattr("gpuproj.backends.blocks.by_dask.DaskBlocks.room_in_one_place", lambda self: 1000)
