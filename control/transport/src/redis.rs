//! One pipelined connection to Redis or Valkey. Unlike a general client, it bounds what the server can make it hold.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::io::{
    AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader,
    BufWriter,
};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};
use tokio::task::AbortHandle;
use tokio_rustls::TlsConnector;

use crate::tls::{self, Check, ServerName};

/// Commands that wait to be sent, and as many again that wait for their replies.
const WAITING: usize = 4096;
/// The memory that one reply may take.
const REPLY_BYTES: usize = 1 << 20;
const LINE_BYTES: u64 = 512;
const NESTING: usize = 2;

/// A reply, in RESP2.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    /// There is no such key.
    Nil,
    /// A string, a status or the digits of a number.
    Bytes(Vec<u8>),
    /// An array.
    List(Vec<Value>),
    /// The server's reason for refusing the command.
    Refusal(String),
}

impl Value {
    /// Its bytes, or none.
    pub fn bytes(&self) -> &[u8] {
        if let Self::Bytes(bytes) = self {
            bytes
        } else {
            &[]
        }
    }

    /// Reads one reply, within a bound on memory. `None` if the input ends or is no reply.
    pub async fn read(input: &mut (impl AsyncBufRead + Unpin + Send)) -> Option<Self> {
        read(input, &mut { REPLY_BYTES }, NESTING).await
    }

    /// Its items, or none.
    pub fn items(&self) -> &[Value] {
        if let Self::List(items) = self {
            items
        } else {
            &[]
        }
    }
}

type Waiter = Option<oneshot::Sender<Value>>;

/// Dropping it closes the connection.
pub struct Connection {
    commands: mpsc::Sender<(Vec<u8>, Waiter)>,
    task: AbortHandle,
}

impl Connection {
    /// Connects, with `tls` to a server of that name that passes that check. Drop the future to give up.
    ///
    /// # Errors
    ///
    /// The server cannot be reached or authenticated.
    pub async fn open(
        server: SocketAddr,
        tls: Option<(ServerName<'static>, Arc<dyn Check>)>,
    ) -> io::Result<Self> {
        let socket = TcpStream::connect(server).await?;
        socket.set_nodelay(true)?;
        let Some((name, check)) = tls else {
            return Ok(Self::over(socket));
        };
        let handshake =
            TlsConnector::from(tls::client_config(check, "redis")).connect(name, socket);
        Ok(Self::over(
            handshake.await.map_err(|error| tls::explain(&error))?,
        ))
    }

    fn over(stream: impl AsyncRead + AsyncWrite + Send + 'static) -> Self {
        let (commands, mut queued) = mpsc::channel::<(Vec<u8>, Waiter)>(WAITING);
        let ((reader, writer), (sent, mut waiters)) =
            (tokio::io::split(stream), mpsc::channel(WAITING));
        let (mut reader, mut writer) = (BufReader::new(reader), BufWriter::new(writer));
        let write = async move {
            while let Some((command, waiter)) = queued.recv().await {
                writer.write_all(&command).await.ok()?;
                if queued.is_empty() || sent.capacity() == 0 {
                    writer.flush().await.ok()?;
                }
                sent.send(waiter).await.ok()?;
            }
            Some(())
        };
        let read = async move {
            while let Some(waiter) = waiters.recv().await {
                let value = Value::read(&mut reader).await?;
                waiter.map(|waiter| waiter.send(value));
            }
            Some(())
        };
        let task = tokio::spawn(async {
            tokio::select! { end = write => end, end = read => end }
        });
        Self {
            commands,
            task: task.abort_handle(),
        }
    }

    /// Sends a command whose reply no one wants. False if many are waiting, since those that are awaited go first.
    pub fn post(&self, words: &[&[u8]]) -> bool {
        self.commands.capacity() > WAITING / 2
            && self.commands.try_send((encode(words), None)).is_ok()
    }

    /// The reply to a command. Drop the future to give up.
    ///
    /// # Errors
    ///
    /// The server refused it, or the connection has ended.
    pub async fn call(&self, words: &[&[u8]]) -> io::Result<Value> {
        let (waiter, reply) = oneshot::channel();
        // If this fails, the waiter is dropped.
        let _ = self.commands.send((encode(words), Some(waiter))).await;
        match reply
            .await
            .map_err(|_| io::Error::other("the connection has ended, or what came is no reply"))?
        {
            Value::Refusal(reason) => Err(io::Error::other(reason)),
            value => Ok(value),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

fn encode(words: &[&[u8]]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", words.len()).into_bytes();
    for word in words {
        let _ = write!(bytes, "${}\r\n", word.len());
        bytes.extend_from_slice(word);
        bytes.extend_from_slice(b"\r\n");
    }
    bytes
}

/// A string that `room` cannot take is passed over, and counts as missing.
fn read<'a>(
    input: &'a mut (impl AsyncBufRead + Unpin + Send),
    room: &'a mut usize,
    depth: usize,
) -> BoxFuture<'a, Option<Value>> {
    Box::pin(async move {
        let mut line = Vec::new();
        (&mut *input)
            .take(LINE_BYTES)
            .read_until(b'\n', &mut line)
            .await
            .ok()?;
        let (kind, text) = line.strip_suffix(b"\r\n")?.split_first()?;
        let number = || {
            str::from_utf8(text)
                .ok()?
                .parse::<u32>()
                .ok()
                .map(|number| number as usize)
        };
        *room = room.checked_sub(size_of::<Value>() + text.len())?;
        Some(match kind {
            b'$' | b'*' if text == b"-1" => Value::Nil,
            b'+' | b':' => Value::Bytes(text.into()),
            b'-' => Value::Refusal(text.escape_ascii().to_string()),
            b'$' if number()? > *room / 2 => {
                tokio::io::copy(
                    &mut input.take(number()? as u64 + 2),
                    &mut tokio::io::sink(),
                )
                .await
                .ok()?;
                Value::Nil
            }
            b'$' => {
                let mut bytes = vec![0; number()? + 2];
                input.read_exact(&mut bytes).await.ok()?;
                bytes.truncate(number()?);
                *room -= bytes.len();
                Value::Bytes(bytes)
            }
            b'*' => {
                let mut items = Vec::new();
                for _ in 0..number()? {
                    items.push(read(input, room, depth.checked_sub(1)?).await?);
                }
                Value::List(items)
            }
            _ => return None,
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_reply_takes_no_more_than_its_room() {
        let parse = async |text: &str| read(&mut text.as_bytes(), &mut 300, NESTING).await;
        let long = format!("*3\r\n$200\r\n{}\r\n$-1\r\n:7\r\n", "x".repeat(200));
        assert_eq!(
            parse(&long).await,
            Some(Value::List(vec![
                Value::Nil,
                Value::Nil,
                Value::Bytes(b"7".into())
            ]))
        );
        for text in [
            "*1\r\n*1\r\n*1\r\n:1\r\n",
            &format!("*99\r\n{}", ":1\r\n".repeat(99)),
            "$5\r\nab",
            "HTTP/1.1 400\r\n",
            "$-2\r\n",
        ] {
            assert_eq!(parse(text).await, None, "{text}");
        }
    }
}
