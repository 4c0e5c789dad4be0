//! The queries in flight, by message ID.

use std::collections::VecDeque;

/// The most queries that can be in flight, which leaves most IDs free to rest.
pub const MAX_IN_FLIGHT: usize = 8192;

/// A query that awaits its reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Pending {
    pub query: usize,
    /// Nanoseconds since the start of the run.
    pub sent: u64,
}

pub(super) struct Window {
    by_id: Vec<Option<Pending>>,
    /// A few IDs take turns, so that the used part of the table stays in the processor's cache.
    free: VecDeque<u16>,
    /// The ID of a lost query goes to the back of this queue, so that a late reply to it is not
    /// taken for a wrong reply to another query.
    resting: VecDeque<u16>,
    /// IDs from here on have never been used.
    untouched: usize,
    in_flight: usize,
    limit: usize,
}

impl Window {
    pub fn new(limit: usize) -> Self {
        let active = 2 * limit as u16;
        Self {
            by_id: vec![None; 1 << 16],
            free: (0..active).collect(),
            resting: (active..=u16::MAX).collect(),
            untouched: active.into(),
            in_flight: 0,
            limit,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.in_flight == 0
    }

    /// The ID for the next query, unless the window is full.
    pub fn next_id(&self) -> Option<u16> {
        self.free
            .front()
            .copied()
            .filter(|_| self.in_flight < self.limit)
    }

    /// Records a query that was sent with [`Self::next_id`].
    pub fn open(&mut self, pending: Pending) {
        let id = self
            .free
            .pop_front()
            .expect("there are more IDs than the limit");
        self.by_id[usize::from(id)] = Some(pending);
        self.in_flight += 1;
    }

    pub fn close(&mut self, id: u16) -> Option<Pending> {
        let pending = self.by_id[usize::from(id)].take()?;
        self.free.push_back(id);
        self.in_flight -= 1;
        Some(pending)
    }

    /// Gives up on the queries sent before `cutoff`, and returns their number.
    pub fn expire(&mut self, cutoff: u64) -> u64 {
        let mut lost = 0;
        for id in 0..self.untouched {
            if self.by_id[id]
                .take_if(|pending| pending.sent < cutoff)
                .is_some()
            {
                self.resting.push_back(id as u16);
                self.free.extend(self.resting.pop_front());
                lost += 1;
            }
        }
        self.untouched = (self.untouched + lost).min(self.by_id.len());
        self.in_flight -= lost;
        lost as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn send(window: &mut Window, query: usize, sent: u64) -> u16 {
        let id = window.next_id().unwrap();
        window.open(Pending { query, sent });
        id
    }

    #[test]
    fn a_reply_closes_its_query_once_and_makes_room() {
        let mut window = Window::new(2);
        let first = send(&mut window, 7, 0);
        send(&mut window, 8, 0);
        assert_eq!(window.next_id(), None);
        assert_eq!(window.close(first), Some(Pending { query: 7, sent: 0 }));
        send(&mut window, 9, 0);
        assert_eq!(window.close(first), None);
    }

    #[test]
    fn only_old_queries_expire_and_their_ids_rest() {
        let mut window = Window::new(2);
        let (old, young) = (send(&mut window, 0, 10), send(&mut window, 1, 30));
        assert_eq!(window.expire(20), 1);
        assert!(window.close(young).is_some());
        for _ in 0..100 {
            let id = send(&mut window, 2, 40);
            assert_ne!(id, old);
            window.close(id);
        }
    }

    #[test]
    fn losing_more_queries_than_there_are_ids_leaves_the_window_whole() {
        let mut window = Window::new(MAX_IN_FLIGHT);
        for _ in 0..20 {
            (0..MAX_IN_FLIGHT).for_each(|query| _ = send(&mut window, query, 0));
            assert_eq!(window.expire(1), MAX_IN_FLIGHT as u64);
            assert!(window.is_empty());
        }
    }
}
