import os
import threading
from contextlib import closing

import pytest

from spectrad.cluster.fencing import RunClaim, ShardStore
from spectrad.cluster.placement import shard_of
from spectrad.service.storage.store import Store, stream_key

KEY = stream_key("pump")


@pytest.fixture
def run(tmp_path):
    with closing(RunClaim(tmp_path)) as claim:
        yield claim


def claimed(run, shard=0, shards=1):
    store = ShardStore(run.path, shard, shards)
    store.claim()
    return store


def test_the_hash_never_changes():
    # The first 32 digits of SHA-256("abc"), from FIPS 180-2.
    assert shard_of("abc", 1000) == 0xBA7816BF8F01CFEA414140DE5DAE2223 % 1000


def test_a_replaced_shard_can_change_nothing(run):
    old = claimed(run)
    old.write(KEY, {"by": "old"})
    new = claimed(run)
    assert new.read(KEY) == {"by": "old"}
    new.write(KEY, {"by": "new"})
    for change in (
        lambda: old.write(KEY, {"by": "old"}),
        lambda: old.remove(KEY),
        lambda: old.set_aside(KEY),
    ):
        with pytest.raises(OSError):
            change()
    assert new.read(KEY) == {"by": "new"}
    assert (old.is_lost(), new.is_lost()) == (True, False)


def test_a_shard_replaced_just_before_its_last_step_changes_nothing(run, monkeypatch):
    old, replace = claimed(run), os.replace

    def stall_then_replace(source, target):
        if os.path.dirname(target) == str(old.directory):
            monkeypatch.undo()
            claimed(run).write(KEY, {"by": "new"})
        replace(source, target)

    monkeypatch.setattr(os, "replace", stall_then_replace)
    with pytest.raises(OSError):
        old.write(KEY, {"by": "old"})
    assert old.read(KEY) == {"by": "new"}


def test_a_busy_writer_stops_at_the_takeover(run):
    old, writing = claimed(run), threading.Event()

    def keep_writing():
        with pytest.raises(OSError):
            for count in range(100_000):
                old.write(KEY, {"count": count})
                writing.set()

    writer = threading.Thread(target=keep_writing)
    writer.start()
    writing.wait()
    inherited = claimed(run).read(KEY)
    writer.join()
    assert old.read(KEY) == inherited


def test_a_new_run_fences_the_shards_of_a_crashed_one(tmp_path):
    crashed = RunClaim(tmp_path)
    old = claimed(crashed, 10, 11)
    with pytest.raises(OSError, match="in use"):
        RunClaim(tmp_path)
    crashed._lock.release()  # all that happens when the front's process dies
    with closing(RunClaim(tmp_path)) as run:
        assert (crashed.is_lost(), old.is_lost(), run.is_lost()) == (True, True, False)
        with pytest.raises(OSError, match="state_dir"):
            claimed(crashed)


def test_any_number_of_shards_divides_a_single_daemons_directory(tmp_path):
    keys = sorted(stream_key(f"motor-{number}") for number in range(40))
    for key in keys:
        Store(tmp_path).write(key, {})
    for shards in (3, 11):
        with closing(RunClaim(tmp_path)) as run:
            stores = [claimed(run, shard, shards) for shard in reversed(range(shards))]
            assert sorted(key for store in stores for key in store.recover()) == keys
            assert not any(store.is_lost() for store in stores)
    assert sorted(path.stem for path in tmp_path.iterdir()) == keys


def test_removing_and_setting_aside(run):
    store = claimed(run)
    store.write(KEY, {"n": 1})
    content = (store.directory / f"{KEY}.checkpoint").read_bytes()
    assert store.set_aside(KEY).read_bytes() == content
    assert store.recover() == []
    store.write(KEY, {"n": 2})
    store.remove(KEY)
    assert store.recover() == []
