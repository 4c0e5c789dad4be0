//! The limit on open files is the whole process's, so this test has a binary to itself.

use std::fs::File;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::resource::{Resource, setrlimit};
use shrike_transport::tcp::{self, Answer, Handler, Limits, Server};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const LIMITS: Limits = Limits {
    idle_timeout: Duration::from_hours(1),
    connections: 1000,
    connections_per_client: 1000,
    queries_in_flight: 10,
    unsent_bytes: 100_000,
    refused_connections: 1,
    refused_timeout: Duration::from_secs(1),
    handshake_timeout: Duration::from_secs(5),
    unproven_handshakes: 1,
    streams: 100,
    wasted_streams: 100,
    query_size: 4096,
};

struct Echo;

impl Handler for Echo {
    fn admit(&self, _: SocketAddr) -> bool {
        true
    }

    fn answer(&self, message: Vec<u8>, _: SocketAddr) -> Answer {
        Answer::Now(message)
    }

    fn unframed(&self, _: SocketAddr) {}
}

async fn served_client(address: SocketAddr) -> TcpStream {
    let mut client = TcpStream::connect(address).await.unwrap();
    client.write_all(&[0, 2, 7, 7]).await.unwrap();
    let reply = tokio::time::timeout(Duration::from_secs(30), client.read_u32());
    assert_eq!(reply.await.unwrap().unwrap(), 0x0002_0707);
    client
}

#[tokio::test]
async fn without_descriptors_an_idle_connection_makes_room_for_a_new_one() {
    let server = Server::new(LIMITS);
    let bound = tcp::bind(([127, 0, 0, 1], 0).into(), false).unwrap();
    let address = bound.local_addr();
    server.listen(bound, Arc::new(Echo)).unwrap();
    let mut idle = served_client(address).await;

    setrlimit(Resource::RLIMIT_NOFILE, 64, 64).unwrap();
    let mut ballast: Vec<_> = std::iter::from_fn(|| File::open("/dev/null").ok()).collect();
    // This one is for the client's end, which leaves none for the server's.
    ballast.pop();
    let _new = served_client(address).await;
    assert_eq!(idle.read(&mut [0]).await.unwrap(), 0);
}
