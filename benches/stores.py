#!/usr/bin/env python3
"""Time the building, changing and joining of stores.

usage: stores.py DATA_DIR [PART ...] [--vecjoin PATH]

lines    a store of lines-1m: a small join, a daily batch, and a delete
appends  1,000 appends of 200 rows of the text data, against a store built at once
latency  the text store on S3, with and without a delay. Run it under .ci/s3
"""

import asyncio
import os
import threading

import pyarrow.parquet as pq
from statements import Bench, main

COSINE = "STORED AS VECTORS OPTIONS ('vectors.metric' 'cosine')"
TEXT_JOIN = "SELECT count(*) FROM vector_self_join('{}', 0.1, 0.99, 'cosine')"


def lines(bench: Bench) -> None:
    rows, settings = "SELECT * FROM 'lines-1m.parquet' WHERE id", "0.1, 0.95, 'cosine'"
    bench.run(None, 1024, f"COPY ({rows} < 10000) TO 'batch.parquet'; COPY ({rows} < 100) TO 'few.parquet'")
    bench.run("Build a store of 99% of lines", 320, f"COPY ({rows} >= 10000) TO 'lines' {COSINE}")
    bench.run("100 rows against it", 320, f"SELECT count(*) FROM vector_join('few.parquet', 'lines', {settings})", 3)
    dedup = "SELECT count(*) FROM vector_dedup('{}', {}) WHERE keep"
    bench.run("Dedup the other 1% against it", 320, dedup.format("batch.parquet", settings + ", against => 'lines'"), 3)
    bench.run("Dedup all of lines, from Parquet", 320, dedup.format("lines-1m.parquet", settings))
    bench.run("Delete 100 rows", 320, "DELETE FROM 'lines' WHERE id % 9900 = 0")


def appends(bench: Bench) -> None:
    batches = pq.ParquetFile(bench.folder / "text-200k.parquet").iter_batches(200)
    for number, batch in enumerate(batches):
        with pq.ParquetWriter(bench.folder / f"{number}.parquet", batch.schema) as writer:
            writer.write_batch(batch)
    options = "STORED AS VECTORS OPTIONS ('vectors.metric' 'cosine', 'vectors.buckets' '400')"
    # Both stores get their cells from the same first rows.
    for name in ("at-once", "appended"):
        bench.run(None, 64, f"COPY (SELECT * FROM 'text-200k.parquet' LIMIT 20000) TO '{name}' {options}")
    bench.run("Append the text data at once", 64, "INSERT INTO 'at-once' SELECT * FROM 'text-200k.parquet'")
    each = "".join(f"INSERT INTO 'appended' SELECT * FROM '{number}.parquet';" for number in range(1000))
    bench.run("The same in 1,000 appends", 64, each)
    for name in ("at-once", "appended"):
        bench.run(f"Self-join, {name}", 64, TEXT_JOIN.format(name), 5)


def delaying_proxy(server: str, delay: float) -> str:
    """The address of a proxy on loopback that holds each request back."""
    host, port = server.split(":")

    async def pipe(source: asyncio.StreamReader, target: asyncio.StreamWriter, delay: float) -> None:
        try:
            while data := await source.read(1 << 20):
                await asyncio.sleep(delay)
                target.write(data)
                await target.drain()
        except ConnectionError:
            pass
        target.close()

    async def relay(requests: asyncio.StreamReader, client: asyncio.StreamWriter) -> None:
        replies, upstream = await asyncio.open_connection(host, port, limit=1 << 20)
        await asyncio.gather(pipe(requests, upstream, delay), pipe(replies, client, 0))

    loop = asyncio.new_event_loop()
    proxy = loop.run_until_complete(asyncio.start_server(relay, "127.0.0.1", 0))
    threading.Thread(target=loop.run_forever, daemon=True).start()
    return f"127.0.0.1:{proxy.sockets[0].getsockname()[1]}"


def latency(bench: Bench) -> None:
    server, store = os.environ.get("VECJOIN_TEST_S3", ""), f"s3://test/{os.urandom(8).hex()}"
    if not server.startswith("127.0.0.1:"):
        raise SystemExit("latency needs an S3 server. Run it under .ci/s3")
    bench.env |= {
        "AWS_ENDPOINT": f"http://{server}",
        "AWS_ALLOW_HTTP": "true",
        "AWS_ACCESS_KEY_ID": "made-up-key-id",
        "AWS_SECRET_ACCESS_KEY": "made-up-secret",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
    }
    for place, path in [("disk", "text"), ("S3", store)]:
        bench.run(
            f"Build the text store on {place}", 64, f"COPY (SELECT * FROM 'text-200k.parquet') TO '{path}' {COSINE}"
        )
    bench.run("Its self-join on disk", 64, TEXT_JOIN.format("text"), 3)
    for delay in (0, 30):
        bench.env["AWS_ENDPOINT"] = f"http://{delaying_proxy(server, delay / 1000)}"
        bench.run(f"On S3, with {delay} ms added to each request", 64, TEXT_JOIN.format(store), 3)


if __name__ == "__main__":
    main(__doc__, [lines, appends, latency])
