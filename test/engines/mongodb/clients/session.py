"""Prints what PyMongo sees at the URL in MONGODB_URL."""
import json
import os

import gridfs
from pymongo import DeleteOne, InsertOne, MongoClient, UpdateOne, WriteConcern
from pymongo.errors import BulkWriteError, OperationFailure

client = MongoClient(os.environ["MONGODB_URL"], maxPoolSize=1)
db = client.get_default_database()
seen = {}
db.python.create_index("n", unique=True)
db.python.insert_many({"_id": n, "n": n, "text": "é" * n} for n in range(250))
seen["batches"] = sum(one["n"] for one in db.python.find(batch_size=40))
try:
    db.python.bulk_write([InsertOne({"n": 1}), UpdateOne({"n": 2}, {"$set": {"a": 1}}), DeleteOne({"n": 3})], ordered=False)
except BulkWriteError as error:
    seen["bulk"] = [error.details[name] for name in ("nModified", "nRemoved")] + [error.details["writeErrors"][0]["code"]]
try:
    db.python.find_one({"$wrong": 1})
except OperationFailure as error:
    seen["error"] = error.code

with db.python.watch() as stream, client.start_session() as session:
    with session.start_transaction():
        db.python.insert_one({"_id": "aborted", "n": -1}, session=session)
        session.abort_transaction()
    session.with_transaction(lambda _: db.python.insert_one({"_id": "committed", "n": -1}, session=session))
    seen["event"] = next(stream)["documentKey"]

db.python.with_options(write_concern=WriteConcern(w=0)).insert_one({"n": -2})
seen["unacknowledged"] = db.python.count_documents({"n": -2})
files = gridfs.GridFSBucket(db, "python_files")
seen["file"] = len(files.open_download_stream(files.upload_from_stream("a", b"x" * 600_000)).read())
print(json.dumps(seen))
