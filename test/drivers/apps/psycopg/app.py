"""Speaks the commands described in ../serve.js."""
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import psycopg

URL = os.environ["DATABASE_URL"]
INSERT = "INSERT INTO notes (title) VALUES (%s) RETURNING id"
main = psycopg.connect(URL)


def run(sql, *values):
    with main.transaction():
        cursor = main.execute(sql, values)
        return [row[0] for row in cursor] if cursor.description else []


def transact(title, ending, connection=main):
    connection.execute(INSERT, [title])
    (count,) = connection.execute("SELECT count(*) FROM notes WHERE title = %s", [title]).fetchone()
    getattr(connection, ending)()
    return [count]


def crowd():
    def work(caller):
        # psycopg prepares a statement at its sixth use, and forgets all at a rollback.
        endings = ["commit"] * 4 + ["rollback"] * 4
        with psycopg.connect(URL) as connection:
            for _ in range(6):
                connection.execute("SELECT count(*) FROM notes WHERE title = %s", ["none"])
                connection.commit()
            return [transact(f"{end} {caller}.{turn}", end, connection)[0] for turn, end in enumerate(endings)]

    with ThreadPoolExecutor(8) as threads:
        return sum(threads.map(work, range(8)), [])


def columns(id):
    with main.transaction():
        return [column.name for column in main.execute("SELECT * FROM notes WHERE id = %s", [int(id)]).description]


def bulk():
    with main.transaction(force_rollback=True):
        main.cursor().executemany(INSERT, [["bulk"]] * 500)
        with main.cursor().copy("COPY notes (title) FROM STDIN") as copy:
            for _ in range(500):
                copy.write_row(["bulk"])
        with main.cursor("on_the_server", binary=True) as cursor:
            return [sum(1 for _ in cursor.execute("SELECT id FROM notes WHERE title = %s", ["bulk"]))]


COMMANDS = {
    "add": lambda title: run(INSERT, title),
    "rename": lambda id, title: run("UPDATE notes SET title = %s WHERE id = %s", title, int(id)),
    "remove": lambda id: run("DELETE FROM notes WHERE id = %s", int(id)),
    "titles": lambda: run("SELECT title FROM notes ORDER BY id"),
    "transact": transact,
    "crowd": crowd,
    "columns": columns,
    "bulk": bulk,
}

for line in sys.stdin:
    name, *words = line.rstrip("\n").split("\t")
    try:
        print("ok", "|".join(map(str, COMMANDS[name](*words))), flush=True)
    except psycopg.Error as error:
        print("error", error.sqlstate, str(error).replace("\n", " "), flush=True)
