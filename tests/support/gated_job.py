"""The command, made to ask a watcher before each log line and each rename, so that no stage can pass unseen.

The first argument is the number of a socket to the watcher. Once that is closed, the job runs freely.
"""

import logging
import socket
import sys
import threading
from contextlib import suppress

from kpdask.cli import main

if __name__ == "__main__":
    watcher, turn = socket.socket(fileno=int(sys.argv.pop(1))), threading.RLock()
    watcher.set_inheritable(False)

    def ask(*_):
        with turn, suppress(ConnectionError):
            watcher.send(b"?")
            watcher.recv(1)
        return True

    logging.getLogger("kpdask").addFilter(ask)
    sys.addaudithook(lambda event, _: event == "os.rename" and ask())
    main(prog_name="kpdask")
