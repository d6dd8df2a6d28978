import os
from urllib.parse import urlparse

import pymysql
from serve import serve

URL = urlparse(os.environ["DATABASE_URL"])
INSERT = "INSERT INTO notes (title) VALUES (%s)"


def connect():
    login = dict(host=URL.hostname, port=URL.port, user=URL.username, password=URL.password, database=URL.path[1:])
    return pymysql.connect(**login, ssl_ca=os.environ["NODE_EXTRA_CA_CERTS"], ssl_verify_cert=True)


main = connect()


def run(sql, *values):
    with main.cursor() as cursor:
        cursor.execute(sql, values)
        main.commit()
        return [row[0] for row in cursor] if cursor.description else [cursor.lastrowid]


def transact(title, ending):
    with connect() as connection, connection.cursor() as cursor:
        cursor.execute(INSERT, [title])
        cursor.execute("SELECT count(*) FROM notes WHERE title = %s", [title])
        getattr(connection, ending)()
        return cursor.fetchone()


def bulk():
    with main.cursor(pymysql.cursors.SSCursor) as cursor:
        cursor.executemany(INSERT, [["bulk"]] * 1000)
        cursor.execute("SELECT id FROM notes WHERE title = %s", ["bulk"])
        count = sum(1 for _ in cursor)
    main.rollback()
    return [count]


serve(
    {
        "add": lambda title: run(INSERT, title),
        "rename": lambda id, title: run("UPDATE notes SET title = %s WHERE id = %s", title, int(id)),
        "remove": lambda id: run("DELETE FROM notes WHERE id = %s", int(id)),
        "titles": lambda: run("SELECT title FROM notes ORDER BY id"),
        "transact": transact,
        "bulk": bulk,
    }
)
