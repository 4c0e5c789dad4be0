//! Asks a server one question over a connection of its own.

use std::io;
use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::query;

/// Connects to `server`, sends `query` under a random ID and waits for the reply.
///
/// `accept` sees each message that carries that ID, and the wait goes on until it returns a
/// value. There is no time-out: drop the future to give up.
///
/// # Errors
///
/// The connection failed, or the server closed it before an accepted reply.
pub async fn exchange<T>(
    server: SocketAddr,
    query: &[u8],
    mut accept: impl FnMut(&[u8]) -> Option<T> + Send,
) -> io::Result<T> {
    // Length and message go out in one write (RFC 7766 section 8).
    let mut buffer = Vec::with_capacity(2 + query.len());
    buffer.extend_from_slice(&(query.len() as u16).to_be_bytes());
    let id = query::append_with_fresh_id(&mut buffer, query)?;

    let mut stream = TcpStream::connect(server).await?;
    stream.write_all(&buffer).await?;
    loop {
        let len = stream.read_u16().await?;
        buffer.resize(len.into(), 0);
        stream.read_exact(&mut buffer).await?;
        if buffer.starts_with(&id)
            && let Some(reply) = accept(&buffer)
        {
            return Ok(reply);
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    /// Asks a server that sends `script(id)` byte by byte and closes. Accepts a non-zero body.
    async fn ask(script: fn([u8; 2]) -> Vec<u8>) -> io::Result<u8> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let serve = async {
            let (mut stream, _) = listener.accept().await.unwrap();
            let mut query = [0; 14];
            stream.read_exact(&mut query).await.unwrap();
            assert_eq!((&query[..2], &query[4..]), (&[0, 12][..], &[9; 10][..]));
            for byte in script([query[2], query[3]]) {
                stream.write_u8(byte).await.unwrap();
                tokio::task::yield_now().await;
            }
        };
        let address = listener.local_addr().unwrap();
        let ask = exchange(address, &[9; 12], |reply| {
            (reply[2] != 0).then_some(reply[2])
        });
        tokio::join!(ask, serve).0
    }

    #[tokio::test]
    async fn other_and_rejected_messages_are_skipped() {
        let script = |[a, b]: [u8; 2]| vec![0, 0, 0, 3, !a, b, 1, 0, 3, a, b, 0, 0, 3, a, b, 2];
        assert_eq!(ask(script).await.unwrap(), 2);
    }

    #[tokio::test]
    async fn a_reply_that_is_cut_short_is_an_error() {
        let error = ask(|[a, b]| vec![0, 9, a, b, 1]).await.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::UnexpectedEof);
    }
}
