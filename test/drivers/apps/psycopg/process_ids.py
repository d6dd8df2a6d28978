import asyncio
import sys

import asyncpg
import psycopg

URL = sys.argv[1]


def is_refused(connection, sql, values=None):
    try:
        connection.execute(sql, values)
    except psycopg.OperationalError:
        return True
    return False


def with_psycopg():
    me = psycopg.connect(URL, autocommit=True)
    pid, heard = me.info.backend_pid, []
    me.add_notify_handler(heard.append)
    with me.pipeline():
        me.execute("LISTEN news")
        me.execute("NOTIFY news")
    assert [one.pid for one in heard] == [pid], heard
    # Often enough for the driver to prepare the statements.
    for _ in range(8):
        assert me.execute("SELECT pid FROM pg_stat_activity WHERE pid = pg_backend_pid()").fetchall() == [(pid,)]
        other = psycopg.connect(URL, autocommit=True)
        assert me.execute("SELECT pg_terminate_backend(%s)", [other.info.backend_pid]).fetchone() == (True,)
        assert is_refused(other, "SELECT 1")
    assert is_refused(me, "SELECT pg_terminate_backend(%s)", [pid])


async def with_asyncpg():
    async with asyncpg.create_pool(URL, min_size=1, max_size=1) as pool:
        for _ in range(3):
            async with pool.acquire() as me:
                assert await me.fetch("SELECT * FROM pg_listening_channels()") == []
                pid, heard = me.get_server_pid(), asyncio.Queue()
                await me.add_listener("news", lambda _, *notification: heard.put_nowait(notification))
                await me.execute("NOTIFY news, 'a'")
                assert await heard.get() == (pid, "news", "a")
                assert await me.fetchval("SELECT * FROM pg_listening_channels()") == "news"
                assert await me.fetchval("SELECT state FROM pg_stat_activity WHERE pid = $1", pid) == "active"


with_psycopg()
asyncio.run(with_asyncpg())
print("agreed")
