//! Clients' queries and our replies in the protocol buffers of dnstap.

use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::{Duration, UNIX_EPOCH};

use shrike_fastpath::{Sample, Transport};

use super::frame_stream::{self, Batch};
use crate::config::{Dnstap, DnstapTarget};

/// Batches that wait for the writer, and the size at which one is full.
const WAITING: usize = 128;
const BATCH_BYTES: usize = 64 << 10;
/// How long the writer is given to finish.
const FAREWELL: Duration = Duration::from_secs(1);

pub(super) struct Log {
    pub(super) config: Dnstap,
    /// The fields that every message starts with.
    preamble: Vec<u8>,
    batch: Batch,
    message: Vec<u8>,
    writer: Option<mpsc::SyncSender<Batch>>,
    finished: mpsc::Receiver<()>,
    lost: Arc<AtomicU64>,
}

impl Log {
    pub(super) fn start(config: Dnstap, lost: Arc<AtomicU64>) -> Self {
        let ((writer, batches), (finish, finished)) =
            (mpsc::sync_channel(WAITING), mpsc::channel());
        let (target, count, mut preamble) = (config.target.clone(), Arc::clone(&lost), Vec::new());
        tokio::task::spawn_blocking(move || {
            frame_stream::write_all(&target, &batches, &count);
            drop(finish);
        });
        bytes(
            &mut preamble,
            1,
            nix::unistd::gethostname()
                .unwrap_or_default()
                .as_encoded_bytes(),
        );
        bytes(
            &mut preamble,
            2,
            concat!("Shrike ", env!("CARGO_PKG_VERSION")).as_bytes(),
        );
        number(&mut preamble, 15, 1);
        Self {
            config,
            preamble,
            batch: Batch::default(),
            message: Vec::new(),
            writer: Some(writer),
            finished,
            lost,
        }
    }

    /// Whether its file has been taken away, as by logrotate.
    pub(super) fn is_moved(&self) -> bool {
        matches!(&self.config.target, DnstapTarget::File(path, _) if !path.exists())
    }

    pub(super) fn add(&mut self, sample: &Sample) {
        let (message, frames) = (&mut self.message, &mut self.batch.frames);
        let (time, start) = (
            sample.time.duration_since(UNIX_EPOCH).unwrap_or_default(),
            frames.len(),
        );
        message.clear();
        // CLIENT_QUERY or CLIENT_RESPONSE, each with fields of its own for the time and the message.
        let (kind, first) = if sample.is_reply { (6, 12) } else { (5, 8) };
        number(message, 1, kind);
        number(message, 2, if sample.client.is_ipv4() { 1 } else { 2 });
        number(
            message,
            3,
            match sample.transport {
                Transport::Udp => 1,
                Transport::Tcp => 2,
                Transport::Tls => 3,
                Transport::Https => 4,
                Transport::Quic => 7,
            },
        );
        for (field, address) in [(4, sample.client), (5, sample.server)] {
            match address.ip() {
                IpAddr::V4(ip) => bytes(message, field, &ip.octets()),
                IpAddr::V6(ip) => bytes(message, field, &ip.octets()),
            }
            number(message, field + 2, address.port().into());
        }
        number(message, first, time.as_secs());
        message.extend(
            [(first + 1) << 3 | 5]
                .into_iter()
                .chain(time.subsec_nanos().to_le_bytes()),
        );
        bytes(message, first + 2, &sample.message);
        frames.extend([0; 4].iter().chain(&self.preamble));
        bytes(frames, 14, message);
        let length = (frames.len() - start - 4) as u32;
        frames[start..][..4].copy_from_slice(&length.to_be_bytes());
        self.batch.count += 1;
        if frames.len() >= BATCH_BYTES {
            self.flush();
        }
    }

    pub(super) fn flush(&mut self) {
        let batch = std::mem::take(&mut self.batch);
        let count = batch.count;
        if count > 0
            && self
                .writer
                .as_ref()
                .is_some_and(|writer| writer.try_send(batch).is_err())
        {
            self.lost.fetch_add(count, Relaxed);
        }
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        self.writer = None;
        let _ = self.finished.recv_timeout(FAREWELL);
    }
}

fn number(out: &mut Vec<u8>, field: u8, value: u64) {
    out.push(field << 3);
    varint(out, value);
}

fn bytes(out: &mut Vec<u8>, field: u8, value: &[u8]) {
    out.push(field << 3 | 2);
    varint(out, value.len() as u64);
    out.extend_from_slice(value);
}

fn varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}
