//! Ends a TLS record after each HTTP/2 response.
//!
//! dnsperf takes one response from each record that it reads, and loses the rest. The records of a
//! batch still leave in one system call.

use std::io::{self, Write};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;

/// RFC 9113 sections 4.1 and 6.1.
const FRAME_HEADER: usize = 9;
const DATA: u8 = 0;
const END_STREAM: u8 = 1;

pub(super) struct Records {
    stream: TlsStream<TcpStream>,
    position: Position,
}

/// How far the frame that is being written has come.
#[derive(Clone, Copy, Default)]
struct Position {
    header: [u8; FRAME_HEADER],
    written: usize,
}

impl Records {
    pub(super) fn new(stream: TlsStream<TcpStream>) -> Self {
        Self {
            stream,
            position: Position::default(),
        }
    }
}

impl Position {
    /// Moves over `bytes`, but not past the end of a response, and says how far that was.
    fn advance(&mut self, bytes: &[u8]) -> usize {
        let mut taken = 0;
        while taken < bytes.len() {
            let step = match self.header.get_mut(self.written) {
                Some(byte) => {
                    *byte = bytes[taken];
                    1
                }
                None => (self.length() - self.written).min(bytes.len() - taken),
            };
            (taken, self.written) = (taken + step, self.written + step);
            if self.written == self.length() {
                self.written = 0;
                if self.header[3] == DATA && self.header[4] & END_STREAM != 0 {
                    break;
                }
            }
        }
        taken
    }

    fn length(&self) -> usize {
        let [a, b, c, ..] = self.header;
        FRAME_HEADER + u32::from_be_bytes([0, a, b, c]) as usize
    }
}

impl AsyncWrite for Records {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let mut ahead = self.position;
        let record = &bytes[..ahead.advance(bytes)];
        let mut written = self.stream.get_mut().1.writer().write(record)?;
        if written == 0 {
            ready!(self.as_mut().poll_flush(cx))?;
            written = self.stream.get_mut().1.writer().write(record)?;
        }
        self.position.advance(&record[..written]);
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

impl AsyncRead for Records {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_ends_with_its_response_wherever_the_writes_are_cut() {
        let response = b"\0\0\x01\x01\x04\0\0\0\x01h\0\0\x02\0\x01\0\0\0\x01ab";
        let bytes = response.repeat(2);
        for cut in 0..response.len() {
            let mut position = Position::default();
            assert_eq!(position.advance(&bytes[..cut]), cut);
            assert_eq!(position.advance(&bytes[cut..]), response.len() - cut);
        }
    }
}
