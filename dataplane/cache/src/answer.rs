//! A question, and the entries that answer it.

use std::sync::Arc;

use domain::base::iana::Rtype;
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

/// The CNAMEs that lead from a question's name to its RRset or denial, and then that.
#[derive(Clone, Debug, Default)]
pub struct Answer {
    entries: SmallVec<[Arc<Entry>; 2]>,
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

    /// Whether the last name does not exist (RFC 6604 section 3).
    pub fn is_nxdomain(&self) -> bool {
        self.entries
            .last()
            .is_some_and(|last| last.kind() == Kind::NxDomain)
    }

    /// Whether DNSSEC proves every step.
    pub fn is_secure(&self) -> bool {
        self.weakest(|entry| entry.security() == Security::Secure)
            .unwrap_or(false)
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
