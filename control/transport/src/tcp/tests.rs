//! The server on loopback.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use super::*;
use crate::stream::tests::{Echo, LIMITS, framed, reply};

fn any_port() -> Bound {
    bind(([127, 0, 0, 1], 0).into(), false).unwrap()
}

fn listen(server: &Server) -> SocketAddr {
    let bound = any_port();
    let address = bound.local_addr();
    server.listen(bound, Arc::new(Echo::default())).unwrap();
    address
}

async fn served_client(address: SocketAddr) -> TcpStream {
    let mut client = TcpStream::connect(address).await.unwrap();
    client.write_all(&framed(&[b"ping"])).await.unwrap();
    assert_eq!(reply(&mut client).await.unwrap(), b"ping");
    client
}

#[tokio::test]
async fn a_bound_port_takes_connections_only_once_it_listens() {
    let bound = any_port();
    let address = bound.local_addr();
    let refused = TcpStream::connect(address).await.unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::ConnectionRefused);

    let server = Server::new(LIMITS);
    server.listen(bound, Arc::new(Echo::default())).unwrap();
    let echoed = exchange(address, &[5; 12], |reply| Some(reply.len())).await;
    assert_eq!(echoed.unwrap(), 12);
    assert_eq!(
        bind(address, false).unwrap_err().kind(),
        ErrorKind::AddrInUse
    );
}

#[test]
fn free_bind_takes_an_address_that_the_host_lacks() {
    let address = SocketAddr::from(([192, 0, 2, 201], 0));
    assert_eq!(bind(address, true).unwrap().local_addr().ip(), address.ip());
}

#[tokio::test]
async fn listeners_share_their_limits_and_close_with_the_server() {
    let server = Server::new(LIMITS);
    let (one, two) = (listen(&server), listen(&server));
    let (mut first, _second) = (served_client(one).await, served_client(two).await);
    assert_eq!(server.connections(), 2);
    assert_eq!(
        reply(&mut TcpStream::connect(one).await.unwrap()).await,
        None
    );

    server.set_limits(Limits {
        connections_per_client: 3,
        ..LIMITS
    });
    served_client(one).await;

    drop(server);
    let closed = tokio::time::timeout(LIMITS.idle_timeout / 2, reply(&mut first));
    assert_eq!(closed.await, Ok(None));
}

#[tokio::test]
async fn a_long_pipeline_is_answered_in_full() {
    let server = Server::new(LIMITS);
    let client = TcpStream::connect(listen(&server)).await.unwrap();
    let (reader, mut writer) = client.into_split();
    let query = |number: u32| number.to_be_bytes().repeat(10);
    let queries: Vec<u8> = (0..50_000).flat_map(|n| framed(&[&query(n)])).collect();
    tokio::spawn(async move { writer.write_all(&queries).await.unwrap() });

    let mut reader = tokio::io::BufReader::new(reader);
    for number in 0..50_000 {
        assert_eq!(reply(&mut reader).await.unwrap(), query(number));
    }
    assert_eq!(reply(&mut reader).await, None);
}
