//! DNSSEC's records, signatures and proofs, apart from where keys and records come from.

mod anchor;
mod anchor_file;
mod crypto;
pub(crate) mod denial;
mod flaw;
pub(crate) mod link;
pub(crate) mod records;

pub use anchor::TrustAnchor;
pub use crypto::{Ring, Verifier};
pub use flaw::Flaw;
pub use records::{Dnskey, Ds, Rrsig};
