//! NSEC and NSEC3 records as links of one kind of chain.
//!
//! Either says that nothing lies between two positions, and which types stand at the first. For
//! NSEC a position is a name in canonical order, and for NSEC3 it is a name's hash.

use domain::utils::base32;
use ring::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY, SHA1_OUTPUT_LEN};
use shrike_cache::{Name, Rtype};
use smallvec::SmallVec;

use crate::limits::NSEC3_ITERATIONS;

const SHA1: u8 = 1;
const OPT_OUT: u8 = 1;

/// A place in a chain. Positions compare as bytes.
pub(crate) type Position = SmallVec<[u8; 40]>;

/// How a zone's chain orders names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    /// NSEC.
    Canonical,
    /// NSEC3.
    Hashed {
        iterations: u16,
        salt: SmallVec<[u8; 16]>,
    },
}

impl Order {
    /// Whether its hashes cost little enough to be computed (RFC 9276 section 3.2).
    pub(crate) fn is_affordable(&self) -> bool {
        !matches!(self, Self::Hashed { iterations, .. } if *iterations > NSEC3_ITERATIONS)
    }

    pub(crate) fn position(&self, name: &Name) -> Position {
        match self {
            Self::Canonical => canonical_position(name),
            Self::Hashed { iterations, salt } => {
                let round = |input: &[u8]| {
                    let mut context = Context::new(&SHA1_FOR_LEGACY_USE_ONLY);
                    context.update(input);
                    context.update(salt);
                    context.finish()
                };
                let hash =
                    (0..*iterations).fold(round(name.as_wire()), |hash, _| round(hash.as_ref()));
                Position::from_slice(hash.as_ref())
            }
        }
    }
}

/// The labels from the root down, each ended by a zero that sorts before any of its bytes. That
/// gives the order of RFC 4034 section 6.1, and makes an ancestor's position a prefix.
fn canonical_position(name: &Name) -> Position {
    let suffixes: SmallVec<[&[u8]; 8]> = name.suffixes().collect();
    let mut position = Position::new();
    for suffix in suffixes.iter().rev().skip(1) {
        for &byte in &suffix[1..=usize::from(suffix[0])] {
            match byte {
                0 | 1 => position.extend([1, byte + 1]),
                _ => position.push(byte),
            }
        }
        position.push(0);
    }
    position
}

/// One NSEC or NSEC3 record.
#[derive(Clone, Debug)]
pub(crate) struct Link {
    pub(crate) order: Order,
    pub(crate) from: Position,
    pub(crate) to: Position,
    pub(crate) types: Types,
    /// Unsigned delegations may lie in between (RFC 5155 section 6).
    pub(crate) opt_out: bool,
}

impl Link {
    /// `None` if the record is malformed, of an unknown sort, or reaches outside `zone`.
    pub(crate) fn new(zone: &Name, owner: &Name, rtype: Rtype, data: &[u8]) -> Option<Self> {
        match rtype {
            Rtype::NSEC => Self::nsec(zone, owner, data),
            Rtype::NSEC3 if owner.is_below(zone) && owner.parent() == *zone => {
                Self::nsec3(owner, data)
            }
            _ => None,
        }
    }

    fn nsec(zone: &Name, owner: &Name, data: &[u8]) -> Option<Self> {
        let next = Name::from_wire(data)?;
        let (from, to) = (canonical_position(owner), canonical_position(&next));
        // Only the last link points back, and then to the apex.
        let is_sound =
            owner.is_within(zone) && next.is_within(zone) && (from < to || next == *zone);
        is_sound.then_some(Self {
            order: Order::Canonical,
            from,
            to,
            types: Types::new(&data[next.as_wire().len()..])?,
            opt_out: false,
        })
    }

    /// RFC 5155 sections 8.1 and 8.2 say which records to ignore.
    fn nsec3(owner: &Name, data: &[u8]) -> Option<Self> {
        let (&[SHA1, flags @ (0 | OPT_OUT), high, low], rest) = data.split_first_chunk()? else {
            return None;
        };
        let (salt, rest) = counted(rest)?;
        let (to, types) = counted(rest)?;
        let from: Vec<u8> = base32::decode_hex(str::from_utf8(owner.first_label()).ok()?).ok()?;
        (from.len() == SHA1_OUTPUT_LEN && to.len() == SHA1_OUTPUT_LEN).then_some(Self {
            order: Order::Hashed {
                iterations: u16::from_be_bytes([high, low]),
                salt: SmallVec::from_slice(salt),
            },
            from: Position::from_slice(&from),
            to: Position::from_slice(to),
            types: Types::new(types)?,
            opt_out: flags == OPT_OUT,
        })
    }

    /// Whether `position` lies strictly between the two ends.
    pub(crate) fn covers(&self, position: &[u8]) -> bool {
        let (after, before) = (&self.from[..] < position, position < &self.to[..]);
        if self.from < self.to {
            after && before
        } else {
            after || before
        }
    }

    /// Whether it was made for one query by a server that signs as it goes (RFC 4470, RFC 9824).
    /// Such a link covers no other name, and its types may be made up.
    pub(crate) fn is_tailored(&self) -> bool {
        self.to.strip_prefix(&self.from[..]) == Some(&[1, 1, 0])
            || self.order != Order::Canonical
                && self.from[..SHA1_OUTPUT_LEN - 2] == self.to[..SHA1_OUTPUT_LEN - 2]
                && self.from != self.to
    }
}

/// Splits off a field that starts with its length.
fn counted(data: &[u8]) -> Option<(&[u8], &[u8])> {
    let (&length, rest) = data.split_first()?;
    rest.split_at_checked(length.into())
}

/// A type bitmap (RFC 4034 section 4.1.2).
#[derive(Clone, Debug, Default)]
pub(crate) struct Types(SmallVec<[u8; 16]>);

impl Types {
    fn new(bitmap: &[u8]) -> Option<Self> {
        let mut rest = bitmap;
        while let Some((_, window)) = rest.split_first() {
            rest = counted(window).filter(|(bits, _)| bits.len() <= 32)?.1;
        }
        Some(Self(SmallVec::from_slice(bitmap)))
    }

    pub(crate) fn has(&self, rtype: Rtype) -> bool {
        let [wanted, bit] = rtype.to_int().to_be_bytes();
        self.windows().any(|(number, bits)| {
            number == wanted
                && bits
                    .get(usize::from(bit / 8))
                    .is_some_and(|byte| byte & 0x80 >> (bit % 8) != 0)
        })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.windows()
            .all(|(_, bits)| bits.iter().all(|&byte| byte == 0))
    }

    /// Whether it lists nothing but the proof itself, and perhaps NXNAME (RFC 9824 section 2).
    pub(crate) fn has_no_data(&self) -> bool {
        let count = |(_, bits): (u8, &[u8])| bits.iter().map(|byte| byte.count_ones()).sum::<u32>();
        let own = [Rtype::RRSIG, Rtype::NSEC, Rtype::from_int(128)]
            .map(|rtype| u32::from(self.has(rtype)));
        self.windows().map(count).sum::<u32>() == own.iter().sum::<u32>()
    }

    /// Whether this is the parent's side of a zone cut.
    pub(crate) fn is_delegation(&self) -> bool {
        self.has(Rtype::NS) && !self.has(Rtype::SOA)
    }

    /// Whether the zone has no say over the names below (RFC 6840 section 4.1).
    pub(crate) fn ends_zone(&self) -> bool {
        self.is_delegation() || self.has(Rtype::DNAME)
    }

    fn windows(&self) -> impl Iterator<Item = (u8, &[u8])> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let (&number, window) = rest.split_first()?;
            let bits;
            (bits, rest) = counted(window)?;
            Some((number, bits))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(text: &str) -> Name {
        text.parse().unwrap()
    }

    #[test]
    fn names_sort_as_in_rfc_4034() {
        let sorted = [
            "example",
            "a.example",
            "yljkjljk.a.example",
            "Z.a.example",
            "zABC.a.EXAMPLE",
            "a\\000.example",
            "z.example",
            "\\000.z.example",
            "\\001.z.example",
            "*.z.example",
            "\\200.z.example",
        ];
        assert!(
            sorted
                .map(|text| canonical_position(&name(text)))
                .is_sorted_by(|a, b| a < b)
        );
    }

    #[test]
    fn names_hash_as_in_rfc_5155() {
        let order = Order::Hashed {
            iterations: 12,
            salt: SmallVec::from_slice(&[0xaa, 0xbb, 0xcc, 0xdd]),
        };
        let hash = base32::encode_string_hex(&order.position(&name("a.example")));
        assert_eq!(hash.to_lowercase(), "35mthgpgcu1qg68fab165klnsnk3dpvl");
    }

    #[test]
    fn an_nsec_stays_inside_its_zone_and_points_back_only_to_the_apex() {
        let link = |next: &str| {
            Link::new(
                &name("b.test"),
                &name("m.b.test"),
                Rtype::NSEC,
                name(next).as_wire(),
            )
        };
        assert!(link("z.b.test").is_some() && link("b.test").is_some());
        assert!(
            link("z.test").is_none() && link("a.b.test").is_none() && link("m.b.test").is_none()
        );
    }
}
