"""The service behind the `ship` job of order.yaml, on nothing but nats-py.

With Python 3.11 or later, `anabranch dev` running and order.yaml deployed:

    pip install nats-py
    python examples/shipping.py

It works directly: pull, do, report, acknowledge. That suits short, idempotent work.
"""

import asyncio
import base64
import json
import os
import signal
import uuid
from typing import Any

import nats
import nats.errors
from nats.aio.client import Client

NATS_URL = os.environ.get("ANABRANCH_NATS_URL", "nats://127.0.0.1:4222")
NAMESPACE = os.environ.get("ANABRANCH_NAMESPACE", "anabranch")
KIND = "shipping"

Json = dict[str, Any]


class RefusedError(Exception):
    """The engine said no, and nothing has changed."""

    def __init__(self, error: Json) -> None:
        super().__init__(f"{error['code']}: {error['message']}")
        self.code: str = error["code"]


async def call(nc: Client, operation: str, arguments: Json) -> Json:
    """Repeats a request under one key until it is answered, so it takes effect once."""
    subject = f"{NAMESPACE}.v1.rpc.{operation}"
    body = json.dumps(arguments).encode()
    headers = {"Idempotency-Key": uuid.uuid4().hex}
    for _ in range(30):
        try:
            message = await nc.request(subject, body, timeout=5, headers=headers)
        except (nats.errors.TimeoutError, nats.errors.NoRespondersError):
            pass
        else:
            reply = json.loads(message.data)
            if reply["ok"]:
                return dict(reply["result"])
            if reply["error"]["code"] != "unavailable":
                raise RefusedError(reply["error"])
        await asyncio.sleep(1)
    raise TimeoutError(f"no worker answers {subject}")


async def read_input(nc: Client, job: Json, name: str) -> Any:
    """An input, which is in a blob if the job was too large for one message."""
    blob = job.get("omitted", {}).get(name)
    if blob is None:
        return job["inputs"][name]
    content, offset = b"", 0
    while offset is not None:
        chunk = await call(nc, "blob.read", {"blob": blob, "offset": offset})
        content, offset = content + base64.b64decode(chunk["data"]), chunk["next"]
    return json.loads(content)


async def ship(nc: Client, job: Json) -> None:
    session = {"session": job["session"]}
    order, carrier = await read_input(nc, job, "order_id"), job["config"]["carrier"]
    if not await read_input(nc, job, "receipt"):
        error = {"code": "shipping.unpaid", "message": "the receipt is empty"}
        await call(nc, "activity.fail", session | {"error": error, "retry": False})
        return
    # A real carrier would get job["activity"] as its idempotency key.
    print(f"shipping {order} by {carrier}", flush=True)
    outputs = {"tracking": f"{carrier}-{order}"}
    await call(nc, "activity.complete", session | {"outputs": outputs})


async def main() -> None:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)

    nc = await nats.connect(NATS_URL, max_reconnect_attempts=-1)
    jobs = await nc.jetstream().pull_subscribe_bind(KIND, stream=f"{NAMESPACE}-jobs")
    print("waiting for shipping jobs; Ctrl-C stops", flush=True)
    while not stop.is_set():
        try:
            (message,) = await jobs.fetch(1, timeout=1)
        except TimeoutError:
            continue
        try:
            await ship(nc, json.loads(message.data))
        except RefusedError as refusal:
            # The job was withdrawn, or another service has done it.
            if refusal.code != "session_ended":
                raise
        await message.ack()
    await nc.flush()
    await nc.close()


if __name__ == "__main__":
    asyncio.run(main())
