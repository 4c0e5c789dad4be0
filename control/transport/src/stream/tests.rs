//! Sessions on in-memory streams, with a clock that jumps to the next deadline.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use super::*;

pub(crate) const LIMITS: Limits = Limits {
    idle_timeout: Duration::from_secs(10),
    connections: 3,
    connections_per_client: 2,
    queries_in_flight: 4,
    unsent_bytes: 100_000,
    refused_connections: 1,
    refused_timeout: Duration::from_secs(1),
    handshake_timeout: Duration::from_secs(5),
    unproven_handshakes: 1,
    streams: 100,
    wasted_streams: 100,
    query_size: 4096,
};

const SECOND: Duration = Duration::from_secs(1);

/// Echoes a message. `w` and a byte waits that many seconds first, `big` and `late` give large
/// replies, and `mute` and the empty message give none.
#[derive(Default)]
pub(crate) struct Echo {
    asked: AtomicUsize,
    finished: Arc<AtomicUsize>,
    unframed: AtomicUsize,
}

impl Echo {
    fn later(&self, seconds: u8, reply: Vec<u8>) -> Answer {
        let finished = self.finished.clone();
        Answer::Later(Box::pin(async move {
            sleep(SECOND * seconds.into()).await;
            finished.fetch_add(1, Relaxed);
            Some(reply)
        }))
    }
}

impl Handler for Echo {
    fn admit(&self, _: SocketAddr) -> bool {
        true
    }

    fn answer(&self, message: Vec<u8>, _: SocketAddr) -> Answer {
        self.asked.fetch_add(1, Relaxed);
        match &message[..] {
            b"" | b"mute" => Answer::None,
            b"big" => Answer::Now(vec![0; 60_000]),
            b"late" => self.later(1, vec![0; 60_000]),
            &[b'w', seconds] => self.later(seconds, message),
            _ => Answer::Now(message),
        }
    }

    fn unframed(&self, _: SocketAddr) {
        self.unframed.fetch_add(1, Relaxed);
    }
}

pub(crate) fn framed(messages: &[&[u8]]) -> Vec<u8> {
    let frame = |message: &&[u8]| [&(message.len() as u16).to_be_bytes(), *message].concat();
    messages.iter().flat_map(frame).collect()
}

/// The next reply, or `None` once the server has closed.
pub(crate) async fn reply(stream: &mut (impl AsyncRead + Unpin)) -> Option<Vec<u8>> {
    let mut reply = vec![0; stream.read_u16().await.ok()?.into()];
    stream.read_exact(&mut reply).await.ok()?;
    Some(reply)
}

struct Rig {
    echo: Arc<Echo>,
    connections: Arc<Connections>,
    start: Instant,
}

struct Client {
    stream: DuplexStream,
    session: JoinHandle<()>,
}

impl Rig {
    fn new() -> Self {
        Self {
            echo: Arc::default(),
            connections: Connections::new(LIMITS),
            start: Instant::now(),
        }
    }

    fn enter(&self, host: u8, admitted: bool) -> Option<Client> {
        let slot = self
            .connections
            .enter(([192, 0, 2, host], 1024).into(), admitted)?;
        let (stream, ours) = duplex(1024);
        let session = tokio::spawn(serve(ours, slot, self.echo.clone()));
        Some(Client { stream, session })
    }

    fn client(&self, host: u8) -> Client {
        self.enter(host, true).unwrap()
    }

    fn seconds(&self) -> u64 {
        self.start.elapsed().as_secs()
    }
}

impl Client {
    async fn send(&mut self, messages: &[&[u8]]) {
        self.stream.write_all(&framed(messages)).await.unwrap();
    }

    async fn reply(&mut self) -> Option<Vec<u8>> {
        reply(&mut self.stream).await
    }

    async fn is_served(&mut self) -> bool {
        self.stream.write_all(&framed(&[b"ping"])).await.is_ok() && self.reply().await.is_some()
    }
}

#[tokio::test(start_paused = true)]
async fn replies_overtake_slower_ones_and_outlive_a_half_close() {
    let rig = Rig::new();
    let mut client = rig.client(1);
    client
        .send(&[b"w\x02", b"", b"w\x01", b"mute", b"hit"])
        .await;
    client.stream.shutdown().await.unwrap();
    for expected in [&b"hit"[..], b"w\x01", b"w\x02"] {
        assert_eq!(client.reply().await.unwrap(), expected);
    }
    assert_eq!((client.reply().await, rig.seconds()), (None, 2));
    assert_eq!(rig.echo.unframed.load(Relaxed), 0);
}

#[tokio::test(start_paused = true)]
async fn the_largest_message_may_arrive_in_pieces() {
    let mut client = Rig::new().client(1);
    client.send(&[&[7; 65_535]]).await;
    assert_eq!(client.reply().await.unwrap(), [7; 65_535]);
}

#[tokio::test(start_paused = true)]
async fn queries_beyond_the_limit_in_flight_wait_their_turn() {
    let rig = Rig::new();
    let mut client = rig.client(1);
    client.send(&[&b"w\x01"[..]; 12]).await;
    for expected in [1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3] {
        client.reply().await.unwrap();
        assert_eq!(rig.seconds(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn idle_time_counts_from_the_last_reply() {
    let rig = Rig::new();
    let mut client = rig.client(1);
    client.send(&[b"w\x1e"]).await;
    client.reply().await.unwrap();
    sleep(9 * SECOND).await;
    assert!(client.is_served().await);
    assert_eq!((client.reply().await, rig.seconds()), (None, 30 + 9 + 10));
}

#[tokio::test(start_paused = true)]
async fn neither_dribbled_bytes_nor_ignored_messages_keep_a_connection() {
    for (piece, unframed) in [(vec![1], 1), (framed(&[b"mute"]), 0)] {
        let rig = Rig::new();
        let mut client = rig.client(1);
        while client.stream.write_all(&piece).await.is_ok() {
            sleep(3 * SECOND).await;
        }
        assert_eq!(rig.seconds(), 12);
        assert_eq!(rig.echo.unframed.load(Relaxed), unframed);
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_cut_short_is_counted_once() {
    let rig = Rig::new();
    let mut client = rig.client(1);
    client
        .stream
        .write_all(&[0, 1, b'a', 0, 9, b'b'])
        .await
        .unwrap();
    client.stream.shutdown().await.unwrap();
    assert_eq!(client.reply().await.unwrap(), b"a");
    client.session.await.unwrap();
    assert_eq!(rig.echo.unframed.load(Relaxed), 1);
}

#[tokio::test(start_paused = true)]
async fn a_client_that_barely_reads_gets_no_more_work_and_times_out() {
    let rig = Rig::new();
    let mut client = rig.client(1);
    client.send(&[&b"big"[..]; 100]).await;
    while !client.session.is_finished() {
        client.stream.read_exact(&mut [0; 100]).await.unwrap();
        sleep(3 * SECOND).await;
    }
    assert_eq!((rig.echo.asked.load(Relaxed), rig.seconds()), (1, 12));
}

#[tokio::test(start_paused = true)]
async fn a_backlog_of_unread_replies_ends_the_connection() {
    let rig = Rig::new();
    let mut client = rig.client(1);
    client.send(&[&b"late"[..]; 4]).await;
    client.session.await.unwrap();
    assert_eq!((rig.echo.finished.load(Relaxed), rig.seconds()), (4, 1));
}

#[tokio::test(start_paused = true)]
async fn queries_of_a_client_that_left_still_finish_and_hold_its_slot() {
    let rig = Rig::new();
    let mut client = rig.client(1);
    client.send(&[b"w\x01", b"w\x05"]).await;
    drop(client.stream);
    sleep(3 * SECOND).await;
    assert_eq!(rig.connections.open(), 1);
    client.session.await.unwrap();
    assert_eq!(
        (rig.echo.finished.load(Relaxed), rig.connections.open()),
        (2, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn a_refused_client_gets_one_reply_and_none_of_the_real_slots() {
    let rig = Rig::new();
    let mut stranger = rig.enter(9, false).unwrap();
    assert!(rig.enter(8, false).is_none());
    assert_eq!(rig.connections.open(), 0);

    stranger.send(&[b"one", b"two"]).await;
    assert_eq!(stranger.reply().await.unwrap(), b"one");
    assert_eq!(stranger.reply().await, None);
    stranger.session.await.unwrap();
    assert_eq!(rig.seconds(), 1);

    let mut silent = rig.enter(8, false).unwrap();
    assert_eq!((silent.reply().await, rig.seconds()), (None, 2));
}

#[tokio::test(start_paused = true)]
async fn one_address_cannot_pass_its_share() {
    let rig = Rig::new();
    let (first, _second) = (rig.client(1), rig.client(1));
    assert!(rig.enter(1, true).is_none());
    drop(first.stream);
    first.session.await.unwrap();
    assert!(rig.client(1).is_served().await);
}

#[tokio::test(start_paused = true)]
async fn at_the_total_limit_the_longest_idle_connection_makes_room() {
    let rig = Rig::new();
    let (mut busy, mut recent, mut idle) = (rig.client(1), rig.client(2), rig.client(3));
    busy.send(&[b"w\x05"]).await;
    sleep(SECOND).await;
    assert!(recent.is_served().await);

    let mut new = rig.client(4);
    assert_eq!((idle.reply().await, rig.seconds()), (None, 1));
    assert!(new.is_served().await && recent.is_served().await);
    assert_eq!(busy.reply().await.unwrap(), b"w\x05");
}

#[tokio::test(start_paused = true)]
async fn new_limits_apply_to_open_connections_and_spare_busy_ones() {
    let rig = Rig::new();
    let mut client = rig.client(1);
    client.send(&[b"w\x05"]).await;
    sleep(SECOND).await;
    rig.connections.set_limits(Limits {
        idle_timeout: 2 * SECOND,
        connections: 1,
        ..LIMITS
    });
    assert!(rig.enter(2, true).is_none());
    client.reply().await.unwrap();
    assert_eq!((client.reply().await, rig.seconds()), (None, 7));
}
