"""Asks a server over DoQ or HTTP/3 with aioquic, rightly or wrongly, and prints what came back.

Usage: quic_client.py HOST PORT CA_FILE CASE QUERY_HEX
"""

import asyncio
import base64
import sys

from aioquic.asyncio.client import connect
from aioquic.asyncio.protocol import QuicConnectionProtocol
from aioquic.h3.connection import H3Connection
from aioquic.h3.events import DataReceived, HeadersReceived
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.events import (
    ConnectionTerminated,
    ProtocolNegotiated,
    QuicEvent,
    StreamDataReceived,
)


class Client(QuicConnectionProtocol):
    """Gathers one response, or the code that the connection was closed with."""

    http: H3Connection | None = None
    status = ""
    body = b""
    result: asyncio.Future[str]

    def quic_event_received(self, event: QuicEvent) -> None:
        if isinstance(event, ProtocolNegotiated) and event.alpn_protocol == "h3":
            self.http = H3Connection(self._quic)
        elif isinstance(event, ConnectionTerminated):
            self.finish(f"closed {event.error_code}")
        elif self.http:
            for part in self.http.handle_event(event):
                if isinstance(part, HeadersReceived):
                    self.status = dict(part.headers)[b":status"].decode()
                    self.take(b"", part.stream_ended)
                elif isinstance(part, DataReceived):
                    self.take(part.data, part.stream_ended)
        elif isinstance(event, StreamDataReceived):
            self.status = "doq"
            self.take(event.data, event.end_stream)

    def take(self, data: bytes, is_last: bool) -> None:
        self.body += data
        if is_last:
            self.finish(f"{self.status} {self.body.hex()}")

    def finish(self, text: str) -> None:
        if hasattr(self, "result") and not self.result.done():
            self.result.set_result(text)

    def send_doq(self, case: str, query: bytes) -> None:
        framed = len(query).to_bytes(2) + query
        data = {"doq-two": framed * 2, "doq-short": framed[:-1]}.get(case, framed)
        self._quic.send_stream_data(self._quic.get_next_available_stream_id(), data, True)

    async def reset_streams(self) -> None:
        for _ in range(1000):
            stream = self._quic.get_next_available_stream_id()
            self._quic.send_stream_data(stream, b"\0")
            self._quic.reset_stream(stream, 3)
            self.transmit()
            await asyncio.sleep(0.002)
            if self.result.done():
                return

    def send_http(self, case: str, query: bytes) -> None:
        assert self.http
        is_get = case == "h3-get"
        path = b"/elsewhere" if case == "h3-path" else b"/dns-query"
        if is_get:
            path += b"?dns=" + base64.urlsafe_b64encode(query).rstrip(b"=")
        headers = [
            (b":method", b"GET" if is_get else b"POST"),
            (b":scheme", b"https"),
            (b":authority", b"dns.example"),
            (b":path", path),
            (b"content-type", b"application/dns-message"),
        ]
        stream = self._quic.get_next_available_stream_id()
        self.http.send_headers(stream, headers, is_get)
        if case == "h3-empty":
            self._quic.send_stream_data(stream, b"\0\0")
        elif case == "h3-endless":
            self._quic.send_stream_data(stream, b"\x21\xbf\xff\xff\xff" + bytes(200_000))
        elif not is_get:
            self.http.send_data(stream, query, True)


async def ask(host: str, port: str, ca_file: str, case: str, query: str) -> str:
    is_http = case.startswith("h3")
    alpn = "h3" if is_http else "doq"
    settings = QuicConfiguration(alpn_protocols=[alpn], server_name="dns.example", cafile=ca_file)
    async with connect(host, int(port), configuration=settings, create_protocol=Client) as client:
        assert isinstance(client, Client)
        client.result = asyncio.get_running_loop().create_future()
        if is_http:
            client.send_http(case, bytes.fromhex(query))
        elif case == "doq-resets":
            await client.reset_streams()
        else:
            client.send_doq(case, bytes.fromhex(query))
        client.transmit()
        return await client.result


if __name__ == "__main__":
    print(asyncio.run(asyncio.wait_for(ask(*sys.argv[1:]), 20)))
