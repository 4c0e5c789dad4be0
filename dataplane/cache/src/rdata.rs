//! Where record data holds domain names, and how it reads as text.

use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use domain::base::iana::Rtype;
use domain::base::name::ParsedName;
use domain::base::rdata::ParseAnyRecordData;
use domain::base::zonefile_fmt::{DisplayKind, ZonefileFmt};
use domain::dep::octseq::Parser;
use domain::rdata::AllRecordData;

/// One part of a record's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    /// This many bytes.
    Fixed(usize),
    /// A domain name.
    Name,
    /// A length octet and that many bytes.
    Text,
    /// Whatever is left.
    Rest,
}

/// The parts of `rtype`'s data, as far as they must be known to expand compressed names
/// (RFC 3597 section 4) and to refuse data that would make a client reject the whole reply.
pub fn fields(rtype: Rtype) -> &'static [Field] {
    use Field::{Fixed, Name, Rest, Text};
    match rtype {
        Rtype::A => &[Fixed(4)],
        Rtype::AAAA => &[Fixed(16)],
        Rtype::NS | Rtype::CNAME | Rtype::PTR | Rtype::DNAME => &[Name],
        Rtype::MD | Rtype::MF | Rtype::MB | Rtype::MG | Rtype::MR => &[Name],
        Rtype::SOA => &[Name, Name, Fixed(20)],
        Rtype::MINFO | Rtype::RP => &[Name, Name],
        Rtype::MX | Rtype::AFSDB | Rtype::RT | Rtype::KX => &[Fixed(2), Name],
        Rtype::PX => &[Fixed(2), Name, Name],
        Rtype::SRV => &[Fixed(6), Name],
        Rtype::NAPTR => &[Fixed(4), Text, Text, Text, Name],
        Rtype::SIG | Rtype::RRSIG => &[Fixed(18), Name, Rest],
        Rtype::NXT | Rtype::NSEC => &[Name, Rest],
        _ => &[Rest],
    }
}

/// Only the types of RFC 1035 may be sent with compressed names (RFC 3597 section 4).
pub(crate) fn may_compress(rtype: Rtype) -> bool {
    (Rtype::NS..=Rtype::MX).contains(&rtype)
}

/// The address in an A or AAAA record.
pub fn address(data: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(data).map(|bytes| Ipv4Addr::from(bytes).into());
    v4.or_else(|_| <[u8; 16]>::try_from(data).map(|bytes| Ipv6Addr::from(bytes).into()))
        .ok()
}

/// Uncompressed record data in zone-file form, in printable ASCII only.
pub fn to_text(rtype: Rtype, data: &[u8]) -> String {
    let mut parser = Parser::from_ref(data);
    AllRecordData::<&[u8], ParsedName<&[u8]>>::parse_any_rdata(rtype, &mut parser)
        .ok()
        .filter(|_| parser.remaining() == 0)
        .and_then(|parsed| {
            let mut text = String::new();
            write!(text, "{}", parsed.display_zonefile(DisplayKind::Simple)).ok()?;
            Some(text)
        })
        .filter(|text| !text.is_empty() && text.bytes().all(|byte| matches!(byte, b' '..=b'~')))
        .unwrap_or_else(|| generic_text(data))
}

/// The form of RFC 3597 section 5, which suits any data.
pub fn generic_text(data: &[u8]) -> String {
    let hex: String = data.iter().map(|byte| format!("{byte:02x}")).collect();
    format!("\\# {} {hex}", data.len()).trim_end().to_owned()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn known_types_read_as_in_a_zone_file() {
        assert_eq!(to_text(Rtype::A, &[192, 0, 2, 1]), "192.0.2.1");
        assert_eq!(
            to_text(Rtype::MX, b"\0\x0a\x04mail\x04test\0"),
            "10 mail.test."
        );
        assert_eq!(to_text(Rtype::TXT, b"\x03a\x1b\""), r#""a\027\"""#);
    }

    #[test]
    fn damaged_data_reads_as_hex() {
        assert_eq!(to_text(Rtype::A, &[1, 2, 3]), "\\# 3 010203");
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(20_000))]
        #[test]
        fn any_data_reads_as_printable_text(
            rtype in prop_oneof![0..70u16, 249..260u16],
            data in prop::collection::vec(prop_oneof![0..5u8, any::<u8>()], 0..40),
        ) {
            let text = to_text(Rtype::from_int(rtype), &data);
            prop_assert!(text.bytes().all(|byte| matches!(byte, b' '..=b'~')));
        }
    }
}
