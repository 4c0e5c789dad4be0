//! The bounds on what a channel may send, and on what is kept of it.

use std::time::Duration;

/// The bytes of an object. One with a few dozen endpoints takes a quarter of this.
pub const OBJECT_SIZE: usize = 8192;
/// The bytes of an index, which is enough for 40,000 addresses.
pub const INDEX_SIZE: usize = 4 << 20;
/// The bytes of a resolver-id, so that it fits any query.
pub const ID_LENGTH: usize = 64;
/// How far an issuer's clock may be ahead, in seconds.
pub const SKEW: u64 = 300;
/// One exchange with a channel.
pub const FETCH_TIME: Duration = Duration::from_secs(3);
/// The addresses of a name that are looked up in the reverse zone.
pub const ADDRESSES: usize = 4;
/// The identities whose serials are remembered. Only a trusted key can add one.
pub const IDENTITIES: usize = 65_536;
