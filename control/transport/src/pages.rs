//! A few pages of plain text over HTTP/1.1, for monitoring.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ALLOW, CONTENT_TYPE};
use http::{Method, Request, Response};
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{sleep, timeout};

/// One more closes the oldest, so that silent clients lock no one out.
const CONNECTIONS: usize = 32;
/// Pages that are being made, even for clients that have gone.
const RENDERINGS: usize = 2;
const CONNECTION_TIME: Duration = Duration::from_secs(10);
const HEAD_SIZE: usize = 16 << 10;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Answers each GET or HEAD with the status and text that `page` gives for its path. `page` may
/// block. This never returns.
pub async fn serve(
    listener: TcpListener,
    page: impl Fn(&str) -> (u16, String) + Send + Sync + 'static,
) {
    let (page, mut open) = (Arc::new(page), VecDeque::<JoinHandle<_>>::new());
    let turns = Arc::new(Semaphore::new(RENDERINGS));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        open.retain(|task| !task.is_finished());
        if open.len() == CONNECTIONS {
            open.pop_front().inspect(JoinHandle::abort);
        }
        let (page, turns) = (Arc::clone(&page), Arc::clone(&turns));
        let respond = service_fn(move |request: Request<_>| {
            let (page, head) = (Arc::clone(&page), request.into_parts().0);
            let turn = Arc::clone(&turns).acquire_owned();
            async move {
                let turn = turn.await;
                let (status, text) = match head.method {
                    Method::GET | Method::HEAD => spawn_blocking(move || {
                        let _turn = turn;
                        page(head.uri.path())
                    })
                    .await
                    .unwrap_or((500, String::new())),
                    _ => (405, "use GET\n".to_owned()),
                };
                let response = Response::builder()
                    .status(status)
                    .header(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8");
                response
                    .header(ALLOW, "GET, HEAD")
                    .body(Full::new(Bytes::from(text)))
            }
        });
        let connection = http1::Builder::new()
            .keep_alive(false)
            .max_buf_size(HEAD_SIZE)
            .serve_connection(TokioIo::new(stream), respond);
        open.push_back(tokio::spawn(timeout(CONNECTION_TIME, connection)));
    }
}
