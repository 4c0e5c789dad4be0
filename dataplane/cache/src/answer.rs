//! A question, and the entries that answer it.

use std::sync::Arc;

use domain::base::iana::{Rcode, Rtype};
use smallvec::SmallVec;

use crate::{Entry, Kind, Name, Rank, Seconds, Security};

/// What a client asks, as far as it decides which entries answer. The class is always IN.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Question {
    /// The name asked for.
    pub name: Name,
    /// The type asked for.
    pub rtype: Rtype,
    /// The CD flag: the client takes data that did not pass validation.
    pub checking_disabled: bool,
}

/// The aliases that lead from a question's name to its RRset or denial, and then that.
#[derive(Clone, Debug, Default)]
pub struct Answer {
    entries: SmallVec<[Arc<Entry>; 2]>,
    overflows: bool,
}

impl Answer {
    /// Adds the next step.
    pub fn push(&mut self, entry: Arc<Entry>) {
        self.entries.push(entry);
    }

    /// The steps in order.
    pub fn entries(&self) -> &[Arc<Entry>] {
        &self.entries
    }

    /// Ends the answer at a DNAME that would make the name too long (RFC 6672 section 2.2).
    pub fn overflow(&mut self) {
        self.overflows = true;
    }

    /// The response code, which speaks of the last name (RFC 6604 section 3).
    pub fn rcode(&self) -> Rcode {
        match self.entries.last() {
            _ if self.overflows => Rcode::YXDOMAIN,
            Some(last) if last.kind() == Kind::NxDomain => Rcode::NXDOMAIN,
            _ => Rcode::NOERROR,
        }
    }

    /// Whether DNSSEC proves every step.
    pub fn is_secure(&self) -> bool {
        self.weakest(|entry| entry.security() == Security::Secure)
            .unwrap_or(false)
    }

    /// Whether the first name is one that Shrike itself is the authority for.
    pub fn is_authoritative(&self) -> bool {
        self.entries.first().is_some_and(|first| {
            first.rank() >= Rank::Aa && first.kind().is_answer() && first.source().is_own()
        })
    }

    /// The rank of the weakest step.
    pub fn rank(&self) -> Rank {
        self.weakest(Entry::rank).unwrap_or(Rank::Cc)
    }

    /// When the first step expires.
    pub fn expires(&self) -> Seconds {
        self.weakest(Entry::expires).unwrap_or(0)
    }

    /// When the first step is due for a refresh.
    pub fn refresh_at(&self) -> Seconds {
        self.weakest(Entry::refresh_at).unwrap_or(0)
    }

    fn weakest<T: Ord>(&self, measure: impl Fn(&Entry) -> T) -> Option<T> {
        self.entries.iter().map(|entry| measure(entry)).min()
    }
}
