//! What the network can make this crate hold or do.

/// The largest mDNS message (RFC 6762 section 17). Anything longer is dropped.
pub const PACKET: usize = 9000;
/// Records in one message. Compression lets a small packet stand for many long names.
pub const RECORDS_PER_MESSAGE: usize = 1024;
/// The data of a record that a querier keeps (RFC 6763 section 6.2).
pub const RECORD_DATA: usize = 1300;
/// Records kept from one source address.
pub const RECORDS_PER_SOURCE: usize = 256;
/// On-link source addresses in one browse. Off-link ones have as many again, and crowd none out.
pub const SOURCES: usize = 64;
/// Instances taken from one source address, so that one host cannot fill the result.
pub const INSTANCES_PER_SOURCE: usize = 48;
/// Services in a result, and refusals too.
pub const SERVICES: usize = 256;
/// Distinct questions in one browse.
pub const QUESTIONS: usize = 512;
/// Questions in one packet. Even the longest names then fit an Ethernet frame.
pub const QUESTIONS_PER_PACKET: usize = 5;
/// Addresses of each IP version for one service, which keeps its records in one frame.
pub const ADDRESSES_PER_FAMILY: usize = 8;
/// Unicast replies a second for one service, so that forged queries reflect little.
pub const LEGACY_REPLIES: u32 = 20;
