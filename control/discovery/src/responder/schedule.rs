//! When each record may next be multicast (RFC 6762 section 6).

use std::time::{Duration, Instant};

use super::answer::supports;
use crate::wire::{Message, Rr};

/// The least time between two multicasts of a record.
pub const INTERVAL: Duration = Duration::from_secs(1);
/// The same, when it defends a name against a probe.
pub const DEFENCE_INTERVAL: Duration = Duration::from_millis(250);

/// The records of one service on one link and IP version.
///
/// An answer that comes too soon is put off, not dropped. Any number of queries in one interval
/// get one reply, and a client that asks once still hears it.
#[derive(Default)]
pub struct Schedule(Vec<Entry>);

struct Entry {
    record: Rr,
    sent: Option<Instant>,
    due: Option<Instant>,
}

impl Schedule {
    /// Replaces the records. Those that stay keep their past, and nothing is due.
    pub fn replace(&mut self, records: &[Rr]) {
        let entry = |record: &Rr| {
            let old = self.0.iter().find(|entry| entry.record == *record);
            Entry {
                record: record.clone(),
                sent: old.and_then(|entry| entry.sent),
                due: None,
            }
        };
        self.0 = records.iter().map(entry).collect();
    }

    /// Plans to send the `wanted` records at `earliest`, or once `interval` has passed.
    pub fn plan(&mut self, wanted: impl Fn(&Rr) -> bool, earliest: Instant, interval: Duration) {
        for entry in self.0.iter_mut().filter(|entry| wanted(&entry.record)) {
            let at = entry.sent.map_or(earliest, |t| earliest.max(t + interval));
            entry.due = Some(entry.due.map_or(at, |due| due.min(at)));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.0.iter().filter_map(|entry| entry.due).min()
    }

    /// The response that is due, with the additional records that the limit allows.
    pub fn take(&mut self, now: Instant) -> Option<Message> {
        let answers = self.send(now, |entry| entry.due.is_some_and(|due| due <= now));
        if answers.is_empty() {
            return None;
        }
        let mut message = Message::response(answers);
        message.additional = self.send(now, |entry| {
            entry.sent.is_none_or(|sent| sent + INTERVAL <= now)
                && supports(&entry.record, &message.answers)
        });
        Some(message)
    }

    fn send(&mut self, now: Instant, wanted: impl Fn(&Entry) -> bool) -> Vec<Rr> {
        let mut records = Vec::new();
        for entry in self.0.iter_mut().filter(|entry| wanted(entry)) {
            (entry.sent, entry.due) = (Some(now), None);
            records.push(entry.record.clone());
        }
        records
    }
}
