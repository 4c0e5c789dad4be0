//! The signature algorithms.

use std::ops::RangeInclusive;

use ring::signature::{
    self, RsaParameters, RsaPublicKeyComponents, UnparsedPublicKey, VerificationAlgorithm,
};

use super::Dnskey;

/// The modulus sizes and the exponents that `ring` takes.
const RSA_BITS: RangeInclusive<usize> = 1017..=8192;
const RSA_EXPONENT_BITS: usize = 33;

/// Checks signatures.
pub trait Verifier: Send + Sync {
    /// Whether it knows this DNSSEC algorithm.
    fn supports(&self, algorithm: u8) -> bool;

    /// Whether it can work with a key of this size. A malformed key is not of an unsupported size:
    /// it verifies nothing.
    fn takes_size_of(&self, key: Dnskey<'_>) -> bool;

    /// Whether `signature` is `key`'s over `data`.
    fn verify(&self, key: Dnskey<'_>, data: &[u8], signature: &[u8]) -> bool;
}

/// RSA with SHA-1, SHA-256 and SHA-512, ECDSA P-256 and P-384, and Ed25519.
#[derive(Clone, Copy, Debug)]
pub struct Ring;

enum Scheme {
    Rsa(&'static RsaParameters),
    Ecdsa(&'static dyn VerificationAlgorithm),
    Ed25519,
}

fn scheme(algorithm: u8) -> Option<Scheme> {
    Some(match algorithm {
        5 | 7 => Scheme::Rsa(&signature::RSA_PKCS1_1024_8192_SHA1_FOR_LEGACY_USE_ONLY),
        8 => Scheme::Rsa(&signature::RSA_PKCS1_1024_8192_SHA256_FOR_LEGACY_USE_ONLY),
        10 => Scheme::Rsa(&signature::RSA_PKCS1_1024_8192_SHA512_FOR_LEGACY_USE_ONLY),
        13 => Scheme::Ecdsa(&signature::ECDSA_P256_SHA256_FIXED),
        14 => Scheme::Ecdsa(&signature::ECDSA_P384_SHA384_FIXED),
        15 => Scheme::Ed25519,
        _ => return None,
    })
}

impl Verifier for Ring {
    fn supports(&self, algorithm: u8) -> bool {
        scheme(algorithm).is_some()
    }

    fn takes_size_of(&self, key: Dnskey<'_>) -> bool {
        key.rsa_parts().is_none_or(|(exponent, modulus)| {
            RSA_BITS.contains(&bits(modulus)) && bits(exponent) <= RSA_EXPONENT_BITS
        })
    }

    fn verify(&self, key: Dnskey<'_>, data: &[u8], signature: &[u8]) -> bool {
        match scheme(key.algorithm()) {
            Some(Scheme::Rsa(parameters)) => key.rsa_parts().is_some_and(|(e, n)| {
                // Some signers drop a signature's leading zeros.
                let mut padded = vec![0; n.len().saturating_sub(signature.len())];
                padded.extend_from_slice(signature);
                RsaPublicKeyComponents { n, e }
                    .verify(parameters, data, &padded)
                    .is_ok()
            }),
            Some(Scheme::Ecdsa(curve)) => {
                let point = [&[4], key.public_key()].concat();
                UnparsedPublicKey::new(curve, point)
                    .verify(data, signature)
                    .is_ok()
            }
            Some(Scheme::Ed25519) => UnparsedPublicKey::new(&signature::ED25519, key.public_key())
                .verify(data, signature)
                .is_ok(),
            None => false,
        }
    }
}

impl<'a> Dnskey<'a> {
    /// Whether the key has the length that its algorithm needs, as far as that can be told.
    pub(crate) fn is_well_formed(self) -> bool {
        match (self.algorithm(), self.public_key().len()) {
            (13, length) => length == 64,
            (14, length) => length == 96,
            (15, length) => length == 32,
            // An RSA modulus is odd.
            _ => (self.rsa_parts()).is_some_and(|(_, modulus)| modulus[modulus.len() - 1] % 2 == 1),
        }
    }

    /// The exponent and modulus of an RSA key (RFC 3110 section 2), without leading zeros.
    pub fn rsa_parts(self) -> Option<(&'a [u8], &'a [u8])> {
        let Some(Scheme::Rsa(_)) = scheme(self.algorithm()) else {
            return None;
        };
        let (length, rest) = match self.public_key() {
            [0, high, low, rest @ ..] => (u16::from_be_bytes([*high, *low]), rest),
            [length, rest @ ..] => (u16::from(*length), rest),
            [] => return None,
        };
        let (exponent, modulus) = rest.split_at_checked(length.into())?;
        let trim = |number: &'a [u8]| Some(&number[number.iter().position(|&byte| byte != 0)?..]);
        Some((trim(exponent)?, trim(modulus)?))
    }
}

/// The size of a number whose first byte is not zero.
fn bits(number: &[u8]) -> usize {
    8 * number.len() - number[0].leading_zeros() as usize
}
