"""TLS 1.3 between two ends that know the same code, for a protocol that has no authentication of its own.

The code is the seed of both ends' keys, so each can make the other's certificate, and trusts no other.
"""

import asyncio
import contextlib
import datetime
import hmac
import socket
import ssl
import tempfile
import threading
from pathlib import Path

import psutil
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

Address = tuple[str, int]

_HANDSHAKE_SECONDS = 10
_PIECE_BYTES = 1 << 20


def _identity(code: str, role: str) -> tuple[bytes, bytes]:
    """A certificate and its key. It holds at any date, since a PC's clock may be wrong."""
    key = Ed25519PrivateKey.from_private_bytes(hmac.digest(code.encode(), role.encode(), "sha256"))
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, role)])
    first, last = (datetime.datetime(year, 1, 1, tzinfo=datetime.UTC) for year in (1970, 9999))
    certificate = x509.CertificateBuilder(name, name, key.public_key(), 1, first, last).sign(key, None)
    secret = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    return certificate.public_bytes(Encoding.PEM), secret


def tls_context(code: str, *, listens: bool) -> ssl.SSLContext:
    own, other = ("listener", "caller") if listens else ("caller", "listener")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if listens else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
    context.load_verify_locations(cadata=_identity(code, other)[0].decode())
    with tempfile.TemporaryDirectory() as folder:  # the library takes a key only from a file
        (path := Path(folder, "identity.pem")).write_bytes(b"".join(_identity(code, own)))
        context.load_cert_chain(path)
    return context


async def _copy(source: asyncio.StreamReader, target: asyncio.StreamWriter) -> None:
    with contextlib.closing(target), contextlib.suppress(OSError):
        while data := await source.read(_PIECE_BYTES):
            target.write(data)
            await target.drain()


def _is_from_this_process(writer: asyncio.StreamWriter) -> bool:
    ends = writer.get_extra_info("peername"), writer.get_extra_info("sockname")
    return any((each.laddr, each.raddr) == ends for each in psutil.Process().net_connections("tcp4"))


class Tunnel:
    """Passes a socket's connections on to `target`, in a thread of its own, until the process ends.

    An `outward` one speaks with our code, so it serves no other program.
    """

    def __init__(
        self,
        listener: socket.socket,
        target: Address,
        *,
        inward: ssl.SSLContext | None = None,
        outward: ssl.SSLContext | None = None,
    ) -> None:
        self.address: Address = listener.getsockname()[:2]
        self.outward = outward
        self._target = target
        self._tasks: set[asyncio.Task[None]] = set()  # the loop alone would not keep them
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # its connections inherit this
        listener.listen()
        serving = self._serve(listener, inward)
        threading.Thread(target=asyncio.run, args=(serving,), name="tunnel", daemon=True).start()

    async def _serve(self, listener: socket.socket, tls: ssl.SSLContext | None) -> None:
        patience = _HANDSHAKE_SECONDS if tls else None
        server = await asyncio.start_server(
            self._accept, sock=listener, limit=_PIECE_BYTES, ssl=tls, ssl_handshake_timeout=patience
        )
        await server.serve_forever()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._tasks.add(task := asyncio.create_task(self._carry(reader, writer)))
        task.add_done_callback(self._tasks.discard)

    async def _carry(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError):
            if not (first := await reader.read(_PIECE_BYTES)):  # it only looked whether anybody is there
                return
            if self.outward and not _is_from_this_process(writer):
                return
            answers, requests = await asyncio.open_connection(
                *self._target, limit=_PIECE_BYTES, ssl=self.outward
            )
            requests.write(first)
            await asyncio.gather(_copy(reader, requests), _copy(answers, writer))
