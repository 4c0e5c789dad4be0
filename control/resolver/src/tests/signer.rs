//! Ed25519 keys that sign whatever they are given, rightly or not.

use domain::utils::base16;
use ring::digest::{SHA256, digest};
use ring::signature::{Ed25519KeyPair, KeyPair};
use shrike_cache::{Name, Rtype};

use crate::dnssec::{Dnskey, Rrsig, TrustAnchor};
use crate::message::RRset;

const ALGORITHM: u8 = 15;

/// A key, named by its seed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key {
    pub seed: u8,
    pub flags: u16,
}

/// The key-signing key with this seed.
pub const fn key(seed: u8) -> Key {
    Key { seed, flags: 257 }
}

impl Key {
    fn pair(self) -> Ed25519KeyPair {
        Ed25519KeyPair::from_seed_unchecked(&[self.seed; 32]).unwrap()
    }

    pub fn data(self) -> Vec<u8> {
        let pair = self.pair();
        [
            &self.flags.to_be_bytes(),
            &[3, ALGORITHM],
            pair.public_key().as_ref(),
        ]
        .concat()
    }

    pub fn tag(self) -> u16 {
        Dnskey::new(&self.data()).unwrap().tag()
    }

    pub fn anchor(self, zone: &str) -> TrustAnchor {
        TrustAnchor {
            zone: zone.parse().unwrap(),
            rtype: Rtype::DNSKEY,
            data: self.data(),
        }
    }

    /// Its DS record at `zone`, as a line of a zone file.
    pub fn ds(self, zone: &str) -> String {
        let zone: Name = zone.parse().unwrap();
        let hash = digest(&SHA256, &[zone.as_wire(), &self.data()].concat());
        format!(
            "{zone} DS {} {ALGORITHM} 2 {}\n",
            self.tag(),
            base16::encode_string(&hash)
        )
    }

    /// Adds a signature in the name of `signer` that is valid for years.
    pub fn sign(self, set: &mut RRset, signer: &Name) {
        let labels = set.owner.labels() - usize::from(set.owner.first_label() == b"*");
        self.sign_as(set, signer, labels, 2_000_000_000);
    }

    pub fn sign_as(self, set: &mut RRset, signer: &Name, labels: usize, expiration: u32) {
        let mut data = [
            &set.rtype.to_int().to_be_bytes()[..],
            &[ALGORITHM, labels as u8],
            [set.ttl, expiration, 1_700_000_000]
                .map(u32::to_be_bytes)
                .as_flattened(),
            &self.tag().to_be_bytes(),
            signer.as_wire(),
        ]
        .concat();
        let records = set.data.iter().map(|data| &data[..]);
        let signed = Rrsig::new(&data).unwrap().signed_data(&set.owner, records);
        data.extend_from_slice(self.pair().sign(&signed).as_ref());
        set.signatures.push(data.into());
    }
}
