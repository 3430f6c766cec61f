"""Which shard a stream belongs to: the same answer in every process and every run."""

from spectrad.service.storage.store import stream_key


def shard_of_key(key: str, shards: int) -> int:
    return int(key, 16) % shards


def shard_of(name: str, shards: int) -> int:
    return shard_of_key(stream_key(name), shards)
