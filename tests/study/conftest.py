import pytest


@pytest.fixture(scope="session")
def small_run(tmp_path_factory):
    """The small study with four methods and a sweep: its results, and their folder."""
    from tests.study import small

    folder = tmp_path_factory.mktemp("small")
    methods = ["deterministic", "boole", "improved_boole", "optimal"]
    return small.study(methods=methods, sweep=[0.1]).run(folder), folder
