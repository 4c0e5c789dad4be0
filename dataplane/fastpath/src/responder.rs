//! The step that all user-space tiers share: a message in, an action out.

use std::net::IpAddr;

use domain::base::iana::OptRcode;
use shrike_cache::table::Scratch;
use shrike_cache::{Seconds, Table, clock};

use crate::{Acl, Dropped, Ede, Mark, Query, Reply, Request};

/// No text, so that the refusal of a forged source is hardly longer than its query.
const PROHIBITED: Reply<'static> = Reply::error(OptRcode::REFUSED, Ede::new(Ede::PROHIBITED, ""));

const BAD_COOKIE: Reply<'static> =
    Reply::error(OptRcode::FORMERR, Ede::new(Ede::OTHER, "malformed cookie"));
const OVER_LIMIT: Reply<'static> = Reply::empty(OptRcode::NOERROR).truncated();

/// As many as a worker takes at once.
const PREFETCHED: usize = 64;

/// Answers from the table, as of one moment and under one access list.
pub struct Responder<'a> {
    table: &'a Table,
    acl: &'a Acl,
    now: Seconds,
    scratch: &'a mut Scratch,
}

/// What became of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// The buffer now holds a reply.
    Reply {
        /// The reply's length.
        length: usize,
        /// The query and the client's group, if the answer is due for a refresh.
        refresh: Option<(Query, u8)>,
        /// What is counted of it.
        mark: Option<Mark>,
    },
    /// The table has no reply to this query for this group. The buffer is unchanged.
    Miss(Query, u8),
    /// It is a NOTIFY of this length, for the control plane. The buffer is unchanged.
    Notify(Query, usize),
    /// It gets no reply.
    Drop(Dropped),
}

impl<'a> Responder<'a> {
    /// A responder for one batch of messages.
    #[inline]
    pub fn new(table: &'a Table, acl: &'a Acl, now: Seconds, scratch: &'a mut Scratch) -> Self {
        Self {
            table,
            acl,
            now,
            scratch,
        }
    }

    /// Starts to fetch the table's memory for a batch of messages, so that their look-ups wait for
    /// it together and not in turn.
    #[inline]
    pub fn prefetch<'m>(&self, messages: impl Iterator<Item = (&'m [u8], IpAddr)>) {
        let mut placements = [None; PREFETCHED];
        for (placement, (message, client)) in placements.iter_mut().zip(messages) {
            if let (Ok((query, None)), Some(group)) =
                (Query::parse(message), self.acl.group(client))
            {
                *placement = Some(self.table.prefetch_index(&query.key(message, group)));
            }
        }
        for placement in placements.into_iter().flatten() {
            self.table.prefetch_record(placement);
        }
    }

    /// Turns the `length` bytes that start `buffer` into their reply.
    ///
    /// # Panics
    /// If `buffer` is shorter than the longest UDP reply.
    #[inline]
    pub fn datagram(&mut self, buffer: &mut [u8], length: usize, client: IpAddr) -> Action {
        match self.decide(&buffer[..length], client, false) {
            Ok((query, reply, refresh, mark)) => Action::Reply {
                length: reply.write(&query, &mut buffer[..query.udp_limit()]),
                refresh: refresh.map(|group| (query, group)),
                mark,
            },
            Err(action) => action,
        }
    }

    /// Turns a message from a stream into its reply. A reply too long for the table is a miss.
    pub fn stream(&mut self, message: &mut Vec<u8>, client: IpAddr) -> Action {
        match self.decide(message, client, true) {
            Ok((query, reply, refresh, mark)) => {
                Request::write_over(message, &query, &reply, usize::from(u16::MAX));
                Action::Reply {
                    length: message.len(),
                    refresh: refresh.map(|group| (query, group)),
                    mark,
                }
            }
            Err(action) => action,
        }
    }

    #[inline]
    fn decide(
        &mut self,
        message: &[u8],
        client: IpAddr,
        stream: bool,
    ) -> Result<Decision<'_>, Action> {
        let (mut query, mut objection) = Query::parse(message).map_err(Action::Drop)?;
        let allowed = self.acl.client(client);
        let mut is_proven = stream;
        if let Some(cookies) = self.acl.cookies.as_ref().filter(|_| allowed.is_some())
            && let Some(sent) = query.cookie(message)
        {
            let answer = cookies.answer(sent, client, self.now);
            query
                .edns
                .iter_mut()
                .for_each(|edns| edns.cookie = answer.map(|(cookie, _)| cookie));
            is_proven |= answer.is_some_and(|(_, is_valid)| is_valid);
            objection = match answer {
                None => objection.or(Some(BAD_COOKIE)),
                Some((_, false)) if query.is_bare(message) && sent.len() > 8 => {
                    Some(Reply::empty(OptRcode::BADCOOKIE))
                }
                Some(_) if query.is_bare(message) => Some(Reply::empty(OptRcode::NOERROR)),
                Some(_) => objection,
            };
        }
        if let Some(limiter) = &self.acl.limiter
            && !(is_proven
                || allowed.is_some_and(|allowed| allowed.is_unlimited)
                || limiter.allows(client, clock::nanoseconds()))
        {
            return match allowed.is_some() && limiter.slips() {
                true => Ok((query, OVER_LIMIT, None, Some(Mark::Truncated))),
                false => Err(Action::Drop(Dropped::RateLimited)),
            };
        }
        let Some(group) = allowed.map(|allowed| allowed.group) else {
            return Ok((query, PROHIBITED, None, None));
        };
        if let Some(reply) = objection {
            return Ok((query, reply, None, None));
        }
        if let Some(signalling) = self.acl.signalling {
            query.read_options(message, signalling);
        }
        if query.is_notify() {
            return Err(Action::Notify(query, message.len()));
        }
        match self
            .table
            .read(&query.key(message, group), self.now, self.scratch)
        {
            Some(hit) if !stream || hit.body.records.is_some() => {
                let reply = Reply::answer(hit.body);
                Ok((query, reply, hit.refresh.then_some(group), reply.mark()))
            }
            _ => Err(Action::Miss(query, group)),
        }
    }
}

/// The group is there if a refresh is due.
type Decision<'a> = (Query, Reply<'a>, Option<u8>, Option<Mark>);
