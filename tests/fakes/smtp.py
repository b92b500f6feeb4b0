"""An SMTP server on loopback."""

import email
import email.policy
import re
import socketserver
import threading
from collections import deque

LONGEST_LINE = 1000


class SmtpServer:
    """`mails` holds (recipients, message). `refusals` are the replies to the next messages."""

    def __init__(self):
        self.mails = []
        self.refusals = deque()
        self.port = 0
        self._server = None

    @property
    def env(self):
        return {"EMAIL_URL": f"smtp://127.0.0.1:{self.port}"}

    def up(self):
        self._server = _Server(("127.0.0.1", self.port), _Session)
        self._server.fake, self.port = self, self._server.server_address[1]
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()

    def down(self):
        if self._server:
            self._server.shutdown()
            self._server.server_close()
            self._server = None

    def __enter__(self):
        self.up()
        return self

    def __exit__(self, *exc_info):
        self.down()


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True


class _Session(socketserver.StreamRequestHandler):
    def handle(self):
        recipients = []
        self._reply("220 fake ESMTP")
        while command := self.rfile.readline().decode():
            verb = command[:4].upper()
            if verb == "QUIT":
                return self._reply("221 Bye")
            if verb == "RCPT":
                recipients.append(re.search("<(.+)>", command)[1])
            self._reply(self._receive(recipients) if verb == "DATA" else "250 OK")

    def _receive(self, recipients):
        self._reply("354 Go on")
        lines = []
        while (line := self.rfile.readline()) not in (b".\r\n", b""):
            lines.append(line.removeprefix(b"."))
        fake = self.server.fake
        if fake.refusals:
            return fake.refusals.popleft()
        if any(len(line) > LONGEST_LINE or not line.endswith(b"\r\n") for line in lines):
            return "500 Bad line"
        message = email.message_from_bytes(b"".join(lines), policy=email.policy.default)
        if not (recipients and message["From"] and message["Date"]):
            return "554 Incomplete message"
        fake.mails.append((recipients, message))
        return "250 Queued"

    def _reply(self, text):
        self.wfile.write(f"{text}\r\n".encode())
