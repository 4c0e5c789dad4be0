//! A web server that does what a test's closure says, and remembers what it was asked.

use std::io::{BufRead, BufReader, Write};
use std::net::{Shutdown, SocketAddr, TcpListener};
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::{fs, thread};

use anyhow::Result;
use socket2::SockRef;

use super::Namespace;

/// A scripted HTTP server. Dropping it closes its port.
pub struct Web {
    listener: Arc<TcpListener>,
    requests: Arc<Mutex<Vec<String>>>,
}

impl Web {
    /// Starts serving. `script` gets the path of each request and returns the whole response.
    pub fn start(
        namespace: &Namespace,
        address: SocketAddr,
        script: impl Fn(&str) -> Vec<u8> + Send + 'static,
    ) -> Result<Self> {
        let web = Self {
            listener: Arc::new(namespace.run(|| TcpListener::bind(address))?),
            requests: Arc::default(),
        };
        let (listener, requests) = (Arc::clone(&web.listener), Arc::clone(&web.requests));
        thread::spawn(move || {
            while let Ok((mut stream, _)) = listener.accept() {
                let lines: Vec<_> = BufReader::new(&stream)
                    .lines()
                    .map_while(Result::ok)
                    .take_while(|line| !line.is_empty())
                    .collect();
                let head = lines.join("\n");
                requests
                    .lock()
                    .unwrap_or_else(PoisonError::into_inner)
                    .push(head.clone());
                let _ = stream.write_all(&script(head.split(' ').nth(1).unwrap_or_default()));
            }
        });
        Ok(web)
    }

    /// Serves the files of `directory`. Those in `ipfs` are raw blocks, as a trustless gateway has them.
    pub fn gateway(namespace: &Namespace, address: SocketAddr, directory: &Path) -> Result<Self> {
        let directory = directory.to_owned();
        Self::start(namespace, address, move |path| {
            let (file, kind) = match path.strip_suffix("?format=raw") {
                Some(file) => (file, "application/vnd.ipld.raw"),
                None if path.starts_with("/ipfs/") => {
                    return b"HTTP/1.1 400 Bad Request\r\n\r\n".into();
                }
                None => (path, "text/plain"),
            };
            let found = |body: Vec<u8>| {
                [
                    format!(
                        "HTTP/1.1 200 OK\r\nContent-Type: {kind}\r\nContent-Length: {}\r\n\r\n",
                        body.len()
                    )
                    .into_bytes(),
                    body,
                ]
                .concat()
            };
            fs::read(directory.join(file.trim_start_matches('/')))
                .map_or(b"HTTP/1.1 404 Not Found\r\n\r\n".into(), found)
        })
    }

    /// The request line and headers of each request so far.
    pub fn requests(&self) -> Vec<String> {
        self.requests
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }
}

impl Drop for Web {
    fn drop(&mut self) {
        // On Linux this wakes a blocked `accept`.
        let _ = SockRef::from(&*self.listener).shutdown(Shutdown::Both);
    }
}
