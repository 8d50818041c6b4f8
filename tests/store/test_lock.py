from pathlib import Path

from gateway.store.lock import try_lock


def test_a_lock_has_one_holder_until_its_file_is_closed():
    with Path("lock").open("ab") as second:
        with Path("lock").open("ab") as first:
            assert try_lock(first)
            assert not try_lock(second)
        assert try_lock(second)
