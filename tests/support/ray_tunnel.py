"""A tunnel to a test's dashboard, which counts what it carries and fails on request."""

import contextlib
import socket
import threading
from urllib.parse import urlsplit

SERVER_ERROR = b"HTTP/1.1 500 Internal Server Error\r\nContent-Length: 4\r\n\r\nbusy"


class Tunnel:
    """``fault(request)`` gets the first bytes of each request. It may answer "drop" (never
    delivered), "500", or "mute" (delivered, but the answer is lost)."""

    def __init__(self, url):
        self._target = ("127.0.0.1", urlsplit(url).port)
        self._server = socket.create_server(("127.0.0.1", 0))
        self._open = set()
        self.url = f"http://127.0.0.1:{self._server.getsockname()[1]}"
        self.fault, self.downloaded = lambda request: None, 0
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        """Breaks the connections that are open."""
        for connection in list(self._open):
            _hang_up(connection)

    def close(self):
        _hang_up(self._server)
        self._server.close()
        self.cut()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._server.accept()
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client):
        self._open.add(client)
        with client, contextlib.suppress(OSError):
            request = client.recv(2**16)
            if (fault := self.fault(request)) == "500":
                client.sendall(SERVER_ERROR)
            elif fault != "drop":
                self._forward(client, request, fault == "mute")
            _hang_up(client)
        self._open.discard(client)

    def _forward(self, client, request, is_mute):
        with socket.create_connection(self._target) as head:
            head.sendall(request)
            threading.Thread(target=_upload, args=(client, head), daemon=True).start()
            while (block := head.recv(2**16)) and not is_mute:
                self.downloaded += len(block)
                client.sendall(block)


def _upload(client, head):
    with contextlib.suppress(OSError):
        while block := client.recv(2**16):
            head.sendall(block)
    _hang_up(head)


def _hang_up(connection):
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
