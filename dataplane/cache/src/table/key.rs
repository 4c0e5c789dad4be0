//! Keys, and the keyed hash that places them.

use domain::base::iana::Rtype;

use super::layout::{Geometry, PROBES};
use crate::{Name, Question};

const MAX_NAME_WORDS: usize = 32;
const DNSSEC_OK: u32 = 1 << 16;
const CHECKING_DISABLED: u32 = 1 << 17;
const WORDS_SHIFT: u32 = 18;
const GROUP_SHIFT: u32 = 24;

/// What besides name and type makes one reply differ from another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Variant {
    /// The DO flag.
    pub dnssec_ok: bool,
    /// The CD flag.
    pub checking_disabled: bool,
    /// Clients of different groups share no replies.
    pub group: u8,
}

/// The key of a reply: the lower-cased name, the type and a [`Variant`].
#[derive(Clone)]
pub struct Key {
    /// The wire name as little-endian words, padded with zeros.
    name: [u64; MAX_NAME_WORDS],
    name_len: u8,
    /// Type, DO, CD, the name's length in words, and group.
    pub(super) qualifier: u32,
}

impl Key {
    /// Makes the key for a well-formed wire name in any letter case.
    #[inline]
    pub fn new(name: &[u8], rtype: Rtype, variant: Variant) -> Self {
        let mut words = [0; MAX_NAME_WORDS];
        let (whole, tail) = name.as_chunks::<8>();
        for (word, chunk) in words.iter_mut().zip(whole) {
            *word = lower_case(u64::from_le_bytes(*chunk));
        }
        if let Some(last) = words.get_mut(whole.len()) {
            *last = lower_case(
                tail.iter()
                    .rev()
                    .fold(0, |word, &byte| word << 8 | u64::from(byte)),
            );
        }
        let flag = |set: bool, bit: u32| if set { bit } else { 0 };
        Self {
            name: words,
            name_len: name.len() as u8,
            qualifier: u32::from(rtype.to_int())
                | flag(variant.dnssec_ok, DNSSEC_OK)
                | flag(variant.checking_disabled, CHECKING_DISABLED)
                | (name.len().div_ceil(8).min(MAX_NAME_WORDS) as u32) << WORDS_SHIFT
                | u32::from(variant.group) << GROUP_SHIFT,
        }
    }

    /// The DO flag.
    pub fn dnssec_ok(&self) -> bool {
        self.qualifier & DNSSEC_OK != 0
    }

    /// The client group.
    pub fn group(&self) -> u8 {
        (self.qualifier >> GROUP_SHIFT) as u8
    }

    /// The key that a record starts with, unless its name is malformed.
    pub(super) fn of_record(qualifier: u32, words: impl Iterator<Item = u64>) -> Option<Self> {
        let mut name = [0; MAX_NAME_WORDS];
        name.get_mut(..name_words(qualifier))?
            .iter_mut()
            .zip(words)
            .for_each(|(place, word)| *place = word);
        let name_len = Name::measure(name.map(u64::to_le_bytes).as_flattened())? as u8;
        Some(Self {
            name,
            name_len,
            qualifier,
        })
    }

    /// The question that the store answers for this key.
    pub fn question(&self) -> Question {
        let mut wire = [0; MAX_NAME_WORDS * 8];
        for (chunk, word) in wire.as_chunks_mut().0.iter_mut().zip(self.name_words()) {
            *chunk = word.to_le_bytes();
        }
        Question {
            name: Name::from_stored(&wire[..self.name_len()]),
            rtype: Rtype::from_int(self.qualifier as u16),
            checking_disabled: self.qualifier & CHECKING_DISABLED != 0,
        }
    }

    pub(super) fn name_len(&self) -> usize {
        usize::from(self.name_len)
    }

    #[inline]
    pub(super) fn name_words(&self) -> &[u64] {
        &self.name[..name_words(self.qualifier)]
    }
}

#[inline]
pub(super) fn name_words(qualifier: u32) -> usize {
    (qualifier >> WORDS_SHIFT & 0x3f) as usize
}

/// Folds the ASCII letters among eight bytes at once.
#[inline]
fn lower_case(word: u64) -> u64 {
    const EACH: u64 = 0x0101_0101_0101_0101;
    let low = word & (0x7f * EACH);
    let from_a = low + (0x80 - u64::from(b'A')) * EACH;
    let past_z = low + (0x7f - u64::from(b'Z')) * EACH;
    word | (from_a & !past_z & !word & (0x80 * EACH)) >> 2
}

/// The hash's key. Without it, a client cannot choose names that crowd one bucket.
#[derive(Clone)]
pub struct Secret(pub [u64; MAX_NAME_WORDS + 1]);

impl Secret {
    /// A key from the system's cryptographic generator.
    pub fn random() -> Self {
        Self(std::array::from_fn(|_| rand::random()))
    }

    /// NH, the universal hash of UMAC (RFC 4418 section 5.2.2), then a mix that spreads the bits.
    /// It costs one multiplication a word, and BPF has no rotation for SipHash.
    #[inline]
    pub(super) fn place(&self, qualifier: u32, name: impl Iterator<Item = u64>) -> Placement {
        let nh = |word: u64, secret: u64| {
            let low = (word as u32).wrapping_add(secret as u32);
            let high = ((word >> 32) as u32).wrapping_add((secret >> 32) as u32);
            u64::from(low) * u64::from(high)
        };
        let mut sum = nh(u64::from(qualifier), self.0[MAX_NAME_WORDS]);
        for (word, &secret) in name.zip(&self.0) {
            sum = sum.wrapping_add(nh(word, secret));
        }
        for _ in 0..2 {
            sum = (sum ^ sum >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        }
        Placement(sum)
    }
}

/// Where in the index a key belongs.
#[derive(Clone, Copy)]
pub struct Placement(u64);

impl Placement {
    #[inline]
    pub(super) fn tag(self) -> u16 {
        ((self.0 >> 16) as u16).max(1)
    }

    /// The first cell of the key's home, which lies past the arena's end if there are no homes.
    #[inline]
    pub(super) fn home(self, geometry: Geometry) -> usize {
        geometry.first_home() as usize
            + 2 * ((u64::from(self.0 as u32) * u64::from(geometry.homes())) >> 32) as usize
    }

    /// The key's buckets, in the order in which they are filled and searched.
    #[inline]
    pub(super) fn buckets(self, geometry: Geometry) -> impl Iterator<Item = usize> {
        let near = geometry.near_buckets();
        (0..PROBES).map(move |probe| {
            let point = ((self.0 >> 32) as u32).wrapping_add(probe.wrapping_mul(self.0 as u32));
            let (first, count) = match probe {
                0 => (0, near),
                _ => (near, geometry.buckets - near),
            };
            first as usize + ((u64::from(point) * u64::from(count)) >> 32) as usize
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::samples::name;

    #[test]
    fn folding_a_word_changes_ascii_capitals_and_nothing_else() {
        for byte in 0..=u8::MAX {
            let bytes = [byte, 0xff, byte, 0, byte, b'Z', b'@', byte];
            let expected = bytes.map(|byte| byte.to_ascii_lowercase());
            assert_eq!(
                lower_case(u64::from_le_bytes(bytes)).to_le_bytes(),
                expected
            );
        }
    }

    #[test]
    fn a_key_gives_back_its_question_at_every_name_length() {
        for length in 1..=63 {
            let label = "X".repeat(length);
            let wire = [&[length as u8], label.as_bytes(), &[0]].concat();
            let question = Key::new(&wire, Rtype::MX, Variant::default()).question();
            assert_eq!((question.name, question.rtype), (name(&label), Rtype::MX));
        }
    }
}
