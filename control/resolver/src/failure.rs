//! Why a query has no answer. One value feeds the counter, the log and the Extended DNS Error.

use domain::base::iana::{ExtendedErrorCode, Rcode};

use crate::adot::Obstacle;
use crate::dnssec::Flaw;

/// The reason for a failed resolution.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The client cleared RD, and the answer is not cached.
    NotRecursive,
    /// No server replied.
    Timeout,
    /// The network reported each server unreachable.
    Unreachable,
    /// The certificate of an encrypted server was refused.
    Unauthenticated,
    /// A forwarder returned another resolver-id than the one that it was authenticated as.
    WrongIdentity,
    /// The servers answered SERVFAIL, perhaps with an Extended DNS Error of their own.
    UpstreamFailed(Option<u16>),
    /// The servers would not answer.
    UpstreamRefused,
    /// The servers do not implement such queries.
    UpstreamNotImplemented,
    /// The servers sent a referral, or a reply that contradicts itself.
    UselessReply,
    /// The servers that the delegation names do not serve the zone.
    Lame,
    /// No name server of the zone has an address that may be asked.
    NoServer,
    /// The zone's servers can be found only by asking them.
    Cycle,
    /// DNSSEC shows that the data is not what the zone published.
    Bogus(Flaw),
    /// The DS or DNSKEY records that would prove the data could not be fetched.
    NoChain,
    /// TLS to the zone's servers is signalled or pinned, and cannot be had.
    Adot(Obstacle),
    /// The same for a query that forces it.
    Forced(Obstacle),
    /// A query for the root key sentinel, whose answer is no (RFC 8509).
    Sentinel,
    /// The zone is waiting for its first transfer or signal.
    NotReady,
    /// There is no current copy of the local zone.
    ZoneUnavailable,
    /// The same question failed a moment ago.
    Recent,
    /// [`limits::ALIAS_STEPS`](crate::limits::ALIAS_STEPS), which also ends loops.
    AliasLimit,
    /// [`limits::UPSTREAM_QUERIES`](crate::limits::UPSTREAM_QUERIES).
    QueryLimit,
    /// [`limits::FAILED_LOOKUPS`](crate::limits::FAILED_LOOKUPS).
    LookupLimit,
    /// [`limits::NESTING`](crate::limits::NESTING).
    NestingLimit,
    /// [`limits::SIGNATURES_PER_RRSET`](crate::limits::SIGNATURES_PER_RRSET).
    RrsetSignatureLimit,
    /// [`limits::SIGNATURES_PER_QUERY`](crate::limits::SIGNATURES_PER_QUERY).
    SignatureLimit,
    /// [`limits::KEYS_PER_TAG`](crate::limits::KEYS_PER_TAG).
    KeyLimit,
    /// [`limits::NSEC3_HASHES`](crate::limits::NSEC3_HASHES).
    HashLimit,
    /// [`limits::RESOLUTION_TIME`](crate::limits::RESOLUTION_TIME).
    TimeLimit,
    /// [`limits::WAITING_QUERIES_PER_CLIENT`](crate::limits::WAITING_QUERIES_PER_CLIENT).
    ClientLimit,
    /// [`Settings::zone_limit`](crate::Settings::zone_limit).
    ZoneLimit,
    /// [`limits::RESOLUTIONS`](crate::limits::RESOLUTIONS) or
    /// [`limits::WAITING_QUERIES`](crate::limits::WAITING_QUERIES).
    Overload,
}

impl Failure {
    /// Each Extended DNS Error that Shrike gives of its own, for a failure or otherwise.
    pub const INFO_CODES: [u16; 19] = [
        0, 3, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 18, 19, 20, 21, 22, 23, 28,
    ];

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
            Self::NotRecursive => Rcode::REFUSED,
            _ => Rcode::SERVFAIL,
        }
    }

    /// Whether it comes from the state of one resolution, and says nothing of the question itself.
    pub(crate) fn is_of_one_resolution(self) -> bool {
        use Failure::{
            Cycle, HashLimit, LookupLimit, NestingLimit, NotReady, QueryLimit, SignatureLimit,
            TimeLimit,
        };
        matches!(
            self,
            Cycle
                | HashLimit
                | LookupLimit
                | NestingLimit
                | NotReady
                | QueryLimit
                | SignatureLimit
                | TimeLimit
        )
    }

    #[rustfmt::skip]
    fn describe(self) -> (&'static str, ExtendedErrorCode, &'static str) {
        use ExtendedErrorCode as Code;
        let (unreachable, other) = (Code::NO_REACHABLE_AUTHORITY, Code::OTHER);
        match self {
            Self::NotRecursive => ("not-recursive", Code::NOT_AUTHORITATIVE, "not cached, and RD is not set"),
            Self::Timeout => ("timeout", unreachable, "no upstream server replied"),
            Self::Unreachable => ("unreachable", unreachable, "the upstream servers are unreachable"),
            Self::Unauthenticated => ("unauthenticated", Code::NETWORK_ERROR, "the upstream server's certificate was refused"),
            Self::WrongIdentity => ("wrong-identity", Code::NETWORK_ERROR, "the upstream server returned another resolver-id than its own"),
            // RFC 8914 section 3: a forwarder that passes a code on says whose it is.
            Self::UpstreamFailed(code) => {
                ("upstream-failed", code.map_or(unreachable, Code::from_int), "the upstream server answered SERVFAIL")
            }
            Self::UpstreamRefused => ("upstream-refused", unreachable, "the upstream server refused"),
            Self::UpstreamNotImplemented => ("upstream-refused", Code::NOT_SUPPORTED, "the upstream server answered NOTIMP"),
            Self::UselessReply => ("useless-reply", unreachable, "the upstream reply held no answer"),
            Self::Lame => ("lame", unreachable, "the delegated server does not serve the zone"),
            Self::NoServer => ("no-server", unreachable, "the zone has no server that may be asked"),
            Self::Cycle => ("cycle", unreachable, "the zone's name servers depend on each other"),
            Self::Bogus(flaw) => ("bogus", flaw.describe().0, flaw.describe().1),
            Self::NoChain => ("no-chain", Code::DNSKEY_MISSING, "the DS or DNSKEY records for validation cannot be fetched"),
            Self::Adot(obstacle) => ("adot", Code::NETWORK_ERROR, obstacle.text()),
            Self::Forced(obstacle) => ("adot-forced", Code::from_int(28), obstacle.text()),
            Self::Sentinel => ("sentinel", other, "root key sentinel"),
            Self::NotReady => ("not-ready", Code::NOT_READY, "the zone is still being set up"),
            Self::ZoneUnavailable => ("zone-unavailable", Code::NOT_READY, "the local zone has no current copy"),
            Self::Recent => ("cached-failure", Code::CACHED_ERROR, "this query failed a moment ago"),
            Self::AliasLimit => ("alias-limit", other, "limit on CNAME and DNAME steps"),
            Self::QueryLimit => ("query-limit", other, "limit on upstream queries"),
            Self::LookupLimit => ("lookup-limit", unreachable, "limit on failed name-server address look-ups"),
            Self::NestingLimit => ("nesting-limit", other, "limit on nested look-ups"),
            Self::RrsetSignatureLimit => ("signature-limit", Code::DNSSEC_BOGUS, "limit on signature checks per RRset"),
            Self::SignatureLimit => ("signature-limit", other, "limit on signature checks per query"),
            Self::KeyLimit => ("key-limit", Code::DNSSEC_BOGUS, "limit on keys tried per key tag"),
            Self::HashLimit => ("hash-limit", other, "limit on NSEC3 hashes per query"),
            Self::TimeLimit => ("time-limit", unreachable, "limit on time per resolution"),
            Self::ClientLimit => ("client-limit", other, "limit on waiting queries per client"),
            Self::ZoneLimit => ("zone-limit", other, "limit on resolutions per zone"),
            Self::Overload => ("overload", other, "limit on waiting queries"),
        }
    }
}
