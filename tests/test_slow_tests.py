"""The rule that marks tests as slow. Nothing is started here: naming a launcher is enough."""

import pytest
from launching import launch


def launcher():
    return [launch for _ in range(1)]


@pytest.fixture
def launching_fixture():
    return launcher()


def test_a_test_that_starts_no_process_is_not_slow(request, vlnorm):
    assert request.node.get_closest_marker("slow") is None


def test_launching_through_a_helper_is_slow(request):
    launcher()
    assert request.node.get_closest_marker("slow")


def test_launching_through_a_fixture_is_slow(request, launching_fixture):
    assert request.node.get_closest_marker("slow")
