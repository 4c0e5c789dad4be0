//! An entry as bytes that another process or machine can read. `docs/restarts.md` has the format.

use std::net::IpAddr;

use crate::{Entry, Facts, Kind, Name, Rank, Record, Rtype, Seconds, Section, Security, Source};

/// A value's place in its list is its number in the format, so these only ever grow at the end.
const KINDS: [Kind; 4] = [Kind::Data, Kind::NoData, Kind::NxDomain, Kind::Referral];
const RANKS: [Rank; 9] = [
    Rank::Cc,
    Rank::Ccc,
    Rank::B,
    Rank::Bb,
    Rank::Bbb,
    Rank::AMinus,
    Rank::A,
    Rank::Aa,
    Rank::Aaa,
];
const STATES: [Security; 4] = [
    Security::Indeterminate,
    Security::Insecure,
    Security::Secure,
    Security::Bogus,
];
const SECTIONS: [Section; 3] = [Section::Answer, Section::Authority, Section::Additional];

impl Entry {
    /// Appends the entry, given that the Unix time is `unix` at `now`. `None` for proofs and for what
    /// no server has sent, since those are made anew.
    pub fn export(&self, now: Seconds, unix: u64, out: &mut Vec<u8>) -> Option<()> {
        let (is_forwarder, address, port) = match self.source() {
            Source::Forwarder(address, port) => (true, address, port),
            Source::Authority(address) => (false, address, 0),
            _ => return None,
        };
        let numbers = [
            number(&KINDS, self.kind())?,
            number(&RANKS, self.rank())?,
            number(&STATES, self.security())?,
            self.is_cd_only().into(),
            is_forwarder.into(),
        ];
        out.extend(
            (unix + u64::from(self.expires()))
                .saturating_sub(now.into())
                .to_be_bytes(),
        );
        out.extend((self.expires() - self.received()).to_be_bytes());
        out.extend(self.rtype().to_int().to_be_bytes());
        out.extend(numbers);
        out.extend(
            match address {
                IpAddr::V4(address) => address.to_ipv6_mapped(),
                IpAddr::V6(address) => address,
            }
            .octets(),
        );
        out.extend(port.to_be_bytes());
        out.push(self.via().map_or(0, |via| via.as_wire().len() as u8));
        out.extend(self.wire_name());
        for record in self.records() {
            out.push(number(&SECTIONS, record.section).expect("every section is listed"));
            out.extend(record.owner);
            out.extend(
                [record.rtype.to_int(), record.data.len() as u16]
                    .map(u16::to_be_bytes)
                    .as_flattened(),
            );
            out.extend(record.data);
        }
        Some(())
    }

    /// Reads what [`Entry::export`] wrote. The entry has no more time left than `max_ttl`, or than it began with.
    pub fn import(mut bytes: &[u8], now: Seconds, unix: u64, max_ttl: Seconds) -> Option<Self> {
        let rest = &mut bytes;
        let (end, ttl) = (
            u64::from_be_bytes(take(rest)?),
            u32::from_be_bytes(take(rest)?).min(max_ttl),
        );
        let rtype = Rtype::from_int(u16::from_be_bytes(take(rest)?));
        let [kind, rank, security, cd_only, is_forwarder] = take(rest)?.map(usize::from);
        let (address, port) = (
            IpAddr::from(take::<16>(rest)?).to_canonical(),
            u16::from_be_bytes(take(rest)?),
        );
        let ([via], wire) = (take(rest)?, take_name(rest)?);
        let name = Name::from_wire(wire)?;
        let via = match via {
            0 => None,
            length => Some(
                name.ancestors()
                    .find(|via| via.as_wire().len() == length.into())?,
            ),
        };
        let mut records = Vec::new();
        while let Some([section]) = take(rest) {
            let (section, owner) = (*SECTIONS.get(usize::from(section))?, take_name(rest)?);
            let (rtype, length) = (
                u16::from_be_bytes(take(rest)?),
                u16::from_be_bytes(take(rest)?),
            );
            records.push(Record {
                section,
                owner,
                rtype: Rtype::from_int(rtype),
                data: rest.split_off(..usize::from(length))?,
            });
        }
        let expires = end
            .saturating_add(now.into())
            .saturating_sub(unix)
            .min(now.saturating_add(ttl).into()) as Seconds;
        let received = expires.saturating_sub(ttl);
        let facts = Facts {
            name: &name,
            rtype,
            kind: *KINDS.get(kind)?,
            via: via.as_ref(),
            rank: *RANKS.get(rank)?,
            security: *STATES.get(security)?,
            cd_only: cd_only != 0,
            source: if is_forwarder != 0 {
                Source::Forwarder(address, port)
            } else {
                Source::Authority(address)
            },
            received,
            ttl: expires - received,
        };
        Some(Self::new(facts, records))
    }
}

fn number<T: PartialEq>(list: &[T], value: T) -> Option<u8> {
    list.iter()
        .position(|other| *other == value)
        .map(|place| place as u8)
}

fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}

fn take_name<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    rest.split_off(..Name::measure(rest)?)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::samples::Sample;

    fn exported() -> Vec<u8> {
        let mut bytes = Vec::new();
        Sample::address("a.test", 1)
            .signed()
            .received(100)
            .ttl(60)
            .build()
            .export(110, 5000, &mut bytes)
            .unwrap();
        bytes
    }

    #[test]
    fn time_left_follows_the_wall_clock_and_never_grows() {
        let expires = |unix, max_ttl| {
            Entry::import(&exported(), 1000, unix, max_ttl)
                .unwrap()
                .expires()
        };
        assert_eq!(
            [
                expires(5020, 99),
                expires(5020, 7),
                expires(5100, 99),
                expires(0, 99)
            ],
            [1030, 1007, 950, 1060]
        );
        let mut again = Vec::new();
        Entry::import(&exported(), 1000, 5020, 99)
            .unwrap()
            .export(1000, 5020, &mut again);
        assert_eq!(again, exported());
    }

    proptest! {
        #[test]
        fn damaged_bytes_give_nothing_or_an_entry_that_can_be_read(at: prop::sample::Index, byte: u8, end: prop::sample::Index) {
            let mut bytes = exported();
            *at.get_mut(&mut bytes) = byte;
            for bytes in [&bytes, &bytes[..end.index(bytes.len())]] {
                let entry = Entry::import(bytes, 1000, 5020, 99);
                prop_assert!(entry.is_none_or(|entry| entry.expires() <= 1099 && entry.records().count() < bytes.len()));
            }
        }
    }
}
