//! Why a query has no answer. One value feeds the counter, the log and the Extended DNS Error.

use domain::base::iana::{ExtendedErrorCode, Rcode};

/// The reason for a failed resolution.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// No forward zone covers the name.
    NoZone,
    /// An alias leads to a name that no forward zone covers.
    AliasWithoutZone,
    /// The client cleared RD, and the answer is not cached.
    NotRecursive,
    /// No server replied.
    Timeout,
    /// The network reported each server unreachable.
    Unreachable,
    /// The servers answered SERVFAIL, perhaps with an Extended DNS Error of their own.
    UpstreamFailed(Option<u16>),
    /// The servers would not answer.
    UpstreamRefused,
    /// The servers do not implement such queries.
    UpstreamNotImplemented,
    /// The servers sent a referral, or a reply that contradicts itself.
    UselessReply,
    /// The same question failed a moment ago.
    Recent,
    /// [`limits::ALIAS_STEPS`](crate::limits::ALIAS_STEPS), which also ends loops.
    AliasLimit,
    /// [`limits::UPSTREAM_QUERIES`](crate::limits::UPSTREAM_QUERIES).
    QueryLimit,
    /// [`limits::RESOLUTION_TIME`](crate::limits::RESOLUTION_TIME).
    TimeLimit,
    /// [`limits::WAITING_QUERIES_PER_CLIENT`](crate::limits::WAITING_QUERIES_PER_CLIENT).
    ClientLimit,
    /// [`limits::RESOLUTIONS`](crate::limits::RESOLUTIONS) or
    /// [`limits::WAITING_QUERIES`](crate::limits::WAITING_QUERIES).
    Overload,
}

impl Failure {
    /// The name in statistics.
    pub fn name(self) -> &'static str {
        self.describe().0
    }

    /// The INFO-CODE of RFC 8914.
    pub fn info_code(self) -> u16 {
        self.describe().1.to_int()
    }

    /// The reason in words, for the client and the log.
    pub fn text(self) -> &'static str {
        self.describe().2
    }

    /// The response code that the client gets.
    pub fn rcode(self) -> Rcode {
        match self {
            Self::NoZone | Self::NotRecursive => Rcode::REFUSED,
            _ => Rcode::SERVFAIL,
        }
    }

    fn describe(self) -> (&'static str, ExtendedErrorCode, &'static str) {
        use ExtendedErrorCode as Code;
        let (local, unreachable) = (Code::NOT_AUTHORITATIVE, Code::NO_REACHABLE_AUTHORITY);
        match self {
            Self::NoZone => ("no-zone", local, "no forward zone covers this name"),
            Self::AliasWithoutZone => (
                "no-zone",
                local,
                "no forward zone covers the alias's target",
            ),
            Self::NotRecursive => ("not-recursive", local, "not cached, and RD is not set"),
            Self::Timeout => ("timeout", unreachable, "no upstream server replied"),
            Self::Unreachable => (
                "unreachable",
                unreachable,
                "the upstream servers are unreachable",
            ),
            // RFC 8914 section 3: a forwarder that passes a code on says whose it is.
            Self::UpstreamFailed(code) => (
                "upstream-failed",
                code.map_or(unreachable, Code::from_int),
                "the upstream server answered SERVFAIL",
            ),
            Self::UpstreamRefused => (
                "upstream-refused",
                unreachable,
                "the upstream server refused",
            ),
            Self::UpstreamNotImplemented => (
                "upstream-refused",
                Code::NOT_SUPPORTED,
                "the upstream server answered NOTIMP",
            ),
            Self::UselessReply => (
                "useless-reply",
                unreachable,
                "the upstream reply held no answer",
            ),

            Self::Recent => (
                "cached-failure",
                Code::CACHED_ERROR,
                "this query failed a moment ago",
            ),
            Self::AliasLimit => ("alias-limit", Code::OTHER, "limit on CNAME and DNAME steps"),
            Self::QueryLimit => ("query-limit", Code::OTHER, "limit on upstream queries"),
            Self::TimeLimit => ("time-limit", unreachable, "limit on time per resolution"),
            Self::ClientLimit => (
                "client-limit",
                Code::OTHER,
                "limit on waiting queries per client",
            ),
            Self::Overload => ("overload", Code::OTHER, "limit on waiting queries"),
        }
    }
}
