"""Speaks the commands described in serve.js."""
import faulthandler
import sys
from concurrent.futures import ThreadPoolExecutor


def serve(commands):
    def work(caller):
        endings = ["rollback", "commit"] * 4
        return [commands["transact"](f"{end} {caller}.{turn}", end)[0] for turn, end in enumerate(endings)]

    def crowd():
        with ThreadPoolExecutor(8) as threads:
            return sum(threads.map(work, range(8)), [])

    for line in sys.stdin:
        name, *words = line.rstrip("\n").split("\t")
        # A command that hangs ends the program, which says where each thread stood.
        faulthandler.dump_traceback_later(180, exit=True)
        try:
            print("ok", "|".join(map(str, {**commands, "crowd": crowd}[name](*words))), flush=True)
        except Exception as error:
            print("error", repr(error), flush=True)
        faulthandler.cancel_dump_traceback_later()
