//! One question on its way through the policy, which may send it to the resolver any number of times.

use std::sync::Arc;

use shrike_cache::{
    Answer, Entry, Facts, Kind, Name, Question, Rank, Rcode, Record, Rtype, Ruled, Seconds,
    Section, Security, Source, follows_aliases,
};
use shrike_resolver::limits::ALIAS_STEPS;
use smallvec::SmallVec;

use crate::policy::Seen;
use crate::{Action, Datum, Policy, Role, Ruling};

/// The SOA record of a denial, up to its last number.
const SOA: &[u8] =
    b"\x09localhost\0\x06nobody\x07invalid\0\0\0\0\x01\0\0\x0e\x10\0\0\x04\xb0\0\x09\x3a\x80";

/// How far an [`Inquiry`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It needs the resolver's answer to [`Inquiry::question`].
    Open,
    /// It has its answer.
    Answered,
    /// The client gets no reply.
    Dropped,
    /// Its aliases go round in a circle.
    Looping,
}

/// A question, and what has been made of it so far.
pub struct Inquiry {
    /// The policy that it began under.
    pub policy: Arc<Policy>,
    /// How far it is.
    pub state: State,
    /// The name that it has come to.
    pub question: Question,
    /// The answer so far.
    pub answer: Answer,
    /// What policy has done.
    pub ruled: Ruled,
    /// Clients on UDP are sent to TCP.
    pub is_tcp_only: bool,
    /// The entry that a rule for addresses has withheld.
    withheld: Option<Arc<Entry>>,
    group: u8,
    /// No further rule applies, but for local records.
    is_exempt: bool,
    is_guarded: bool,
    aliases: usize,
}

impl Inquiry {
    /// Takes the question as far as the policy alone can.
    pub fn begin(policy: Arc<Policy>, group: u8, question: Question, now: Seconds) -> Self {
        let mut inquiry = Self {
            is_exempt: false,
            is_guarded: policy.guards(&question.name),
            policy,
            state: State::Open,
            question,
            answer: Answer::default(),
            ruled: Ruled::No,
            is_tcp_only: false,
            withheld: None,
            group,
            aliases: 0,
        };
        if !inquiry.policy.is_empty() {
            let policy = Arc::clone(&inquiry.policy);
            let ruling = policy.of_name(group, &inquiry.question.name);
            inquiry.is_guarded &= !ruling.is_some_and(Ruling::is_the_operators);
            inquiry.rule(&policy, ruling, now);
        }
        inquiry
    }

    /// Goes on with the resolver's answer.
    pub fn take(&mut self, answer: &Answer, now: Seconds) {
        if self.take_start(answer, now) {
            return;
        }
        if answer.rcode() == Rcode::YXDOMAIN {
            self.answer.overflow();
        }
        self.state = State::Answered;
    }

    /// Goes on with the first steps of an answer. True if a rule has acted, so that the rest is not needed.
    pub fn take_start(&mut self, answer: &Answer, now: Seconds) -> bool {
        let policy = (!self.policy.is_empty()).then(|| Arc::clone(&self.policy));
        self.is_guarded &= !(answer.is_authoritative() && self.answer.entries().is_empty());
        for entry in answer.entries() {
            let Some(policy) = &policy else {
                self.answer.push(Arc::clone(entry));
                continue;
            };
            if let Some(target) = entry.redirects(self.question.rtype) {
                self.answer.push(Arc::clone(entry));
                let ruling = policy.of_target(self.group, &target, self.is_exempt);
                self.question.name = target;
                if self.rule(policy, ruling, now) {
                    return true;
                }
                continue;
            }
            let ruling =
                policy.of_addresses(self.group, &seen(entry), self.is_exempt, self.is_guarded);
            if self.rule(policy, ruling, now) {
                self.withheld = Some(Arc::clone(entry));
                return true;
            }
            self.answer.push(Arc::clone(entry));
        }
        false
    }

    /// The answer and the entry that was withheld from it, if one was. The reply holds only while both do.
    pub fn basis(&self) -> Option<Answer> {
        let (withheld, mut basis) = (self.withheld.clone()?, self.answer.clone());
        basis.push(withheld);
        Some(basis)
    }

    /// Follows a ruling, and those on the aliases that it makes. True if the resolver's word no longer counts.
    fn rule<'a>(
        &mut self,
        policy: &'a Policy,
        mut ruling: Option<Ruling<'a>>,
        now: Seconds,
    ) -> bool {
        let (mut has_acted, is_as_asked) = (false, self.answer.entries().is_empty());
        while let Some(Ruling { action, list }) = ruling.take() {
            let role = list.map_or(Role::Block, |list| list.role);
            let null = |rtype, length| Datum {
                rtype,
                ttl: None,
                data: vec![0; length],
            };
            let entry = match action {
                Action::Pass | Action::TcpOnly => {
                    (self.is_exempt, self.is_tcp_only) = (true, *action == Action::TcpOnly);
                    if self.is_tcp_only && self.ruled == Ruled::No {
                        self.ruled = Ruled::Local;
                    }
                    break;
                }
                Action::Drop => {
                    self.state = State::Dropped;
                    return true;
                }
                Action::Block if role == Role::Sink => {
                    self.data(&[null(Rtype::A, 4), null(Rtype::AAAA, 16)], now)
                }
                Action::Block | Action::NxDomain => self.denial(Kind::NxDomain, now),
                Action::NoData => self.denial(Kind::NoData, now),
                Action::Data(records) => self.data(records, now),
            };
            // Anyone can point an alias at a name that has a rule.
            if !is_as_asked
                && self.is_guarded
                && let Some(guard) = policy.of_addresses(self.group, &seen(&entry), true, true)
            {
                ruling = Some(guard);
                continue;
            }
            self.ruled = if role == Role::Local && self.ruled != Ruled::Blocked {
                Ruled::Local
            } else {
                Ruled::Blocked
            };
            // A block list's target is not judged again.
            has_acted = true;
            self.is_guarded &= !is_as_asked;
            self.is_exempt |= role != Role::Local;
            self.aliases += 1;
            match entry.redirects(self.question.rtype) {
                None => self.state = State::Answered,
                Some(_) if self.aliases > ALIAS_STEPS => self.state = State::Looping,
                Some(target) => {
                    ruling = policy.of_target(self.group, &target, self.is_exempt);
                    self.question.name = target;
                }
            }
            self.answer.push(Arc::new(entry));
        }
        has_acted
    }

    fn data(&self, records: &[Datum], now: Seconds) -> Entry {
        let Question { name, rtype, .. } = &self.question;
        let suits = |datum: &&Datum| {
            datum.rtype == *rtype
                || *rtype == Rtype::ANY
                || datum.rtype == Rtype::CNAME && follows_aliases(*rtype)
        };
        let Some(first) = records.iter().find(suits) else {
            return self.denial(Kind::NoData, now);
        };
        // A target of `*.garden.example` keeps the name in front.
        let garden = first
            .data
            .strip_prefix(b"\x01*")
            .filter(|_| first.rtype == Rtype::CNAME)
            .and_then(Name::from_wire);
        let expanded = match garden.map(|garden| name.rebase(&Name::root(), &garden)) {
            Some(None) => return self.denial(Kind::NxDomain, now),
            expanded => expanded.flatten(),
        };
        let set = records.iter().filter(|datum| datum.rtype == first.rtype);
        let record = |data| Record {
            section: Section::Answer,
            owner: name.as_wire(),
            rtype: first.rtype,
            data,
        };
        let facts = Facts {
            rtype: first.rtype,
            ttl: first.ttl.unwrap_or(self.policy.ttl),
            ..self.facts(Kind::Data, now)
        };
        Entry::new(
            facts,
            set.map(|datum| record(expanded.as_ref().map_or(&datum.data[..], Name::as_wire))),
        )
    }

    fn denial(&self, kind: Kind, now: Seconds) -> Entry {
        let (name, data) = (
            &self.question.name,
            [SOA, &self.policy.ttl.to_be_bytes()].concat(),
        );
        let zone = if kind == Kind::NxDomain {
            name.parent()
        } else {
            name.clone()
        };
        Entry::new(
            self.facts(kind, now),
            [Record {
                section: Section::Authority,
                owner: zone.as_wire(),
                rtype: Rtype::SOA,
                data: &data,
            }],
        )
    }

    fn facts(&self, kind: Kind, now: Seconds) -> Facts<'_> {
        Facts {
            name: &self.question.name,
            rtype: self.question.rtype,
            kind,
            via: None,
            rank: Rank::Aaa,
            security: Security::Insecure,
            cd_only: false,
            source: Source::BuiltIn,
            received: now,
            ttl: self.policy.ttl,
        }
    }
}

fn seen(entry: &Entry) -> SmallVec<[Seen<'_>; 8]> {
    entry.rdata().map(|data| (entry.rtype(), data)).collect()
}
