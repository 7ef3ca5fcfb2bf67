"""The Redis server, and the names that one service uses on it."""

import re
from dataclasses import dataclass
from functools import cached_property

from redis import Redis
from redis.backoff import NoBackoff
from redis.retry import Retry
from rq import Queue
from rq.serializers import JSONSerializer

from stopewatch.errors import StopewatchError

LEASE_SECONDS = 10
_CLAIM = """
local owner = redis.call('get', KEYS[1])
if owner and owner ~= ARGV[1] then return 0 end
if ARGV[2] == '0' then redis.call('del', KEYS[1]) else redis.call('set', KEYS[1], ARGV[1], 'EX', ARGV[2]) end
return 1
"""


@dataclass(frozen=True, repr=False)
class Broker:
    url: str
    namespace: str = "stopewatch"

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", self.namespace):
            raise StopewatchError("a namespace is 1 to 64 letters, digits, '_' and '-'")
        try:
            self.connect()
        except ValueError:
            # The library's message could repeat the password.
            raise StopewatchError(
                "the Redis URL must be redis://, rediss:// or unix://, and well formed"
            ) from None

    def connect(self, timeout: float = 10.0) -> Redis:
        """A new client. It fails at once, because every caller has a better way to wait."""
        return Redis.from_url(
            self.url, socket_timeout=timeout, socket_connect_timeout=2, retry=Retry(NoBackoff(), 1)
        )

    @cached_property
    def redis(self) -> Redis:
        return self.connect()

    @cached_property
    def queue(self) -> Queue:
        return Queue(self.namespace, self.redis, serializer=JSONSerializer)

    @property
    def inbox(self) -> str:
        """The assimilator's list: replies of workers, and empty notes that say new events are stored."""
        return f"{self.namespace}:inbox"

    def array_key(self, name: str) -> str:
        return f"{self.namespace}:array:{name}"

    def nudge(self) -> None:
        with self.redis.pipeline(transaction=False) as pipe:
            pipe.rpush(self.inbox, b"")
            pipe.expire(self.inbox, 600)
            pipe.execute()

    def worker_channel(self, name: str) -> str:
        return f"{self.namespace}:worker:{name}"

    def live_workers(self) -> set[str]:
        """Those whose `Presence` holds its channel now."""
        prefix = self.worker_channel("")
        channels = self.redis.pubsub_channels(f"{prefix}*")
        return {
            (name.decode() if isinstance(name, bytes) else name).removeprefix(prefix) for name in channels
        }

    def claim(self, owner: str, seconds: int = LEASE_SECONDS) -> bool:
        """Take or renew the namespace; zero seconds gives it up. False if another data folder holds it."""
        return bool(self.redis.eval(_CLAIM, 1, f"{self.namespace}:owner", owner, seconds))
