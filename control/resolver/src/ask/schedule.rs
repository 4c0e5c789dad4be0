//! When each server is asked.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::{Role, Server};
use crate::limits::{LAST_WAIT, RESEND_GAP, SENDS_PER_SERVER};
use crate::{Failure, Protocol};

pub(super) struct Schedule {
    turns: SmallVec<[Turn; 4]>,
    /// The server that was asked last, while it has not replied.
    awaited: Option<usize>,
    /// When to stop waiting for that one alone.
    impatient_at: Duration,
    /// What to report if no server answers.
    pub(super) failure: Failure,
}

struct Turn {
    server: Arc<Server>,
    sends: u8,
    last_sent: Duration,
    /// How it failed, after which it is not asked again.
    rejection: Option<Failure>,
}

impl Schedule {
    pub(super) fn new(now: Duration) -> Self {
        Self {
            turns: SmallVec::new(),
            awaited: None,
            impatient_at: now,
            failure: Failure::NoServer,
        }
    }

    /// Gives a turn to a server that has none.
    pub(super) fn add(&mut self, server: Arc<Server>) {
        if self.turns.iter().all(|turn| {
            (turn.server.address, turn.server.protocol) != (server.address, server.protocol)
        }) {
            self.turns.push(Turn {
                server,
                sends: 0,
                last_sent: Duration::ZERO,
                rejection: None,
            });
        }
    }

    /// From when on a further server would be asked, if all have been. A last resort waits until
    /// they have had every chance.
    pub(super) fn wants_more_at(&self, is_last_resort: bool) -> Option<Duration> {
        let sends = if is_last_resort { SENDS_PER_SERVER } else { 1 };
        self.turns
            .iter()
            .all(|turn| turn.sends >= sends || turn.rejection.is_some())
            .then_some(self.impatient_at)
    }

    /// Whom to ask next and when. With no one left to ask, when to give up.
    pub(super) fn next(&self) -> (Option<usize>, Duration) {
        let open = || {
            self.turns
                .iter()
                .enumerate()
                .filter(|(_, turn)| turn.rejection.is_none())
        };
        match open()
            .filter(|(_, turn)| turn.sends < SENDS_PER_SERVER)
            .min_by_key(|(_, turn)| turn.sends)
        {
            Some((index, turn)) if turn.sends == 0 => (Some(index), self.impatient_at),
            Some((index, turn)) => (
                Some(index),
                self.impatient_at.max(turn.last_sent + RESEND_GAP),
            ),
            None => (
                None,
                open()
                    .map(|(_, turn)| turn.last_sent + LAST_WAIT)
                    .max()
                    .unwrap_or_default(),
            ),
        }
    }

    /// Counts a time-out against the server that was asked last, if it has not replied.
    pub(super) fn note_silence(&mut self, now: Duration) -> bool {
        let silent = self.awaited.take().map(|index| &self.turns[index]);
        silent
            .map(|turn| turn.server.timed_out(turn.last_sent, now))
            .is_some()
    }

    pub(super) fn send(&mut self, index: usize, now: Duration) -> (Arc<Server>, Protocol) {
        let turn = &mut self.turns[index];
        (turn.sends, turn.last_sent) = (turn.sends + 1, now);
        (self.awaited, self.impatient_at) = (Some(index), now + turn.server.patience());
        if self.failure == Failure::NoServer {
            self.failure = Failure::Timeout;
        }
        // TCP gets past a rate limit, and past a path that drops large replies.
        let is_last = turn.sends == SENDS_PER_SERVER && turn.server.role == Role::Authority;
        (
            Arc::clone(&turn.server),
            match turn.server.protocol {
                Protocol::Udp if is_last && turn.server.has_tcp => Protocol::Tcp,
                protocol => protocol,
            },
        )
    }

    pub(super) fn reject(&mut self, index: usize, failure: Failure, now: Duration) {
        let turn = &mut self.turns[index];
        turn.rejection = Some(failure);
        turn.server.errors.bump();
        if let Failure::Unreachable | Failure::Unauthenticated | Failure::WrongIdentity = failure {
            turn.server.failed(turn.last_sent, now, failure.text());
        }
        // What a server said tells the client more than that another was unreachable.
        if failure != Failure::Unreachable || self.failure == Failure::Timeout {
            self.failure = failure;
        }
        if self.awaited == Some(index) {
            (self.awaited, self.impatient_at) = (None, now);
        }
    }

    /// Now that one server has an answer, other forwarders' error replies were their own fault.
    /// An authority may well be right for its other zones.
    pub(super) fn succeed(&self, index: usize, now: Duration) -> SocketAddr {
        for turn in self
            .turns
            .iter()
            .filter(|turn| turn.server.role == Role::Forwarder)
        {
            if let Some(failure) = turn
                .rejection
                .filter(|&failure| failure != Failure::Unreachable)
            {
                turn.server.failed(turn.last_sent, now, failure.text());
            }
        }
        let server = &self.turns[index].server;
        server.answered(now);
        server.address
    }
}
