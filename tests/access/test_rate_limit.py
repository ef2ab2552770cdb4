import pytest

from appliance.access.rate_limit import RateLimiter


@pytest.fixture
def spend(tmp_path):
    now = [0.0]
    limiter = RateLimiter(tmp_path, lambda: now[0])

    def at(moment, limit=2):
        now[0] = moment
        return limiter.spend("key", limit)

    yield at
    limiter.close()


def test_the_window_slides(spend):
    assert [spend(t).granted for t in (100, 150, 159, 160.5, 161, 210.5)] == [
        True,
        True,
        False,
        True,
        False,
        True,
    ]


def test_the_wait_is_right_after_a_limit_is_lowered(spend):
    for moment in (100, 110, 120):
        spend(moment, limit=3)
    assert spend(125, limit=1).next_in == 55


def test_a_clock_set_back_locks_nobody_out(spend):
    spend(5000), spend(5001)
    assert spend(100).granted


def test_a_damaged_cache_starts_afresh(tmp_path):
    (tmp_path / "cache.db").write_bytes(b"rubbish" * 100)
    assert RateLimiter(tmp_path).spend("key", 1).granted
