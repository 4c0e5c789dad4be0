//! A verifier that also takes the 512-bit RSA keys of RFC 5155's examples, so that their proofs are
//! tested. The daemon treats a zone with such keys as insecure.

use num_bigint::BigUint;
use ring::digest::{self, SHA1_FOR_LEGACY_USE_ONLY, SHA256, SHA512};
use shrike_resolver::dnssec::{Dnskey, Ring, Verifier};

pub(super) struct WithSmallRsa;

impl Verifier for WithSmallRsa {
    fn supports(&self, algorithm: u8) -> bool {
        Ring.supports(algorithm)
    }

    fn takes_size_of(&self, _: Dnskey<'_>) -> bool {
        true
    }

    /// RFC 8017 section 8.2.2.
    fn verify(&self, key: Dnskey<'_>, data: &[u8], signature: &[u8]) -> bool {
        let Some((exponent, modulus)) = key.rsa_parts().filter(|_| !Ring.takes_size_of(key)) else {
            return Ring.verify(key, data, signature);
        };
        let (hash, digest_info): (_, &[u8]) = match key.algorithm() {
            8 => (
                &SHA256,
                b"\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20",
            ),
            10 => (
                &SHA512,
                b"\x30\x51\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x03\x05\x00\x04\x40",
            ),
            _ => (
                &SHA1_FOR_LEGACY_USE_ONLY,
                b"\x30\x21\x30\x09\x06\x05\x2b\x0e\x03\x02\x1a\x05\x00\x04\x14",
            ),
        };
        let padding = vec![
            0xff;
            modulus
                .len()
                .saturating_sub(3 + digest_info.len() + hash.output_len())
        ];
        let expected = [
            &[1],
            &padding[..],
            &[0],
            digest_info,
            digest::digest(hash, data).as_ref(),
        ]
        .concat();
        let [signature, exponent, modulus] =
            [signature, exponent, modulus].map(BigUint::from_bytes_be);
        signature.modpow(&exponent, &modulus).to_bytes_be() == expected
    }
}
