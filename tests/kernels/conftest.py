from tests.kernels.graphs import targets


def pytest_generate_tests(metafunc):
    """Those that this CPU has. test_build.py runs the tests again with all of them emulated."""
    if "target" in metafunc.fixturenames:
        metafunc.parametrize("target", targets())
