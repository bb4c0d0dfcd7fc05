"""redis-py on both ports; its Lock, its client-side cache and Django's cache on the plain port.

drive.py describes what such a program does and prints.
"""

import itertools
import sys
import threading
import time
from collections.abc import Callable

from django.conf import settings
from django.core.cache import cache
from redis import Redis, RedisCluster
from redis.cache import CacheConfig

from servers import HOST, NODE_STRIDE

PAUSE_SECONDS = 0.1
TTL_SECONDS = 3600
INVALIDATION_SECONDS = 30

# Returns the key that it wrote, or None if it read something else back.
Step = Callable[[str, str], str | None]


def commands(client: Redis | RedisCluster) -> Step:
    def step(key: str, text: str) -> str | None:
        client.set(key, text, ex=TTL_SECONDS)
        pipeline = client.pipeline()
        pipeline.zadd(f"{key}:scores", {text: 1.5})
        pipeline.zscore(f"{key}:scores", text)
        pipeline.get(key)
        return key if pipeline.execute()[1:] == [1.5, text.encode()] else None

    return step


def django(port: int) -> Step:
    backend = "django.core.cache.backends.redis.RedisCache"
    settings.configure(CACHES={"default": {"BACKEND": backend, "LOCATION": f"redis://{HOST}:{port}"}})

    def step(key: str, text: str) -> str | None:
        count = f"{key}:count"
        cache.set_many({key: text, count: 1}, TTL_SECONDS)
        read = cache.get_many([key, count, "missing"])
        added = cache.add(key, "other")
        return cache.make_key(key) if read == {key: text, count: 1} and not added else None

    return step


def lock(client: Redis, rival: Redis) -> Step:
    def step(key: str, text: str) -> str | None:
        name = f"{key}:lock"
        with client.lock(name, timeout=TTL_SECONDS, blocking=False) as held:
            stolen = rival.lock(name).acquire(blocking=False)
            held.extend(TTL_SECONDS)
            client.set(key, text)
        return key if not stolen and rival.lock(name).acquire(blocking=False) else None

    return step


def client_side_cache(port: int, writer: Redis) -> Step:
    reader = Redis(HOST, port, protocol=3, cache_config=CacheConfig())

    def step(key: str, text: str) -> str | None:
        writer.mset({key: text, "cached": text})
        deadline = time.monotonic() + INVALIDATION_SECONDS
        # The last step left the old value in the reader's cache, where only an invalidation ends it.
        while reader.get("cached") != text.encode():
            if time.monotonic() > deadline:
                return None
            time.sleep(PAUSE_SECONDS / 10)
        held = reader.get_cache()
        if held is None or held.size == 0:
            raise RuntimeError("the reader caches nothing")
        return key

    return step


def repeat(name: str, step: Step) -> None:
    for number in itertools.count():
        suggested, text = f"{name}:{number}", f"value-{number}"
        try:
            key = step(suggested, text)
            outcome = f"ok {key} {text}" if key else f"wrong {suggested}"
        except Exception as error:
            outcome = f"error {error!r}"
        sys.stdout.write(f"{name} {outcome}\n")
        sys.stdout.flush()
        time.sleep(PAUSE_SECONDS)


def main() -> None:
    plain, cluster = map(int, sys.argv[1:])
    other = plain + 2 * NODE_STRIDE
    steps = {
        "redis-py": commands(Redis(HOST, plain)),
        "redis-py-cluster": commands(RedisCluster(HOST, cluster)),
        "redis-py-lock": lock(Redis(HOST, plain), Redis(HOST, other)),
        "redis-py-cache": client_side_cache(plain, Redis(HOST, other)),
        "django": django(plain),
    }
    for name_and_step in steps.items():
        threading.Thread(target=repeat, args=name_and_step, daemon=True).start()
    sys.stdin.read()


if __name__ == "__main__":
    main()
