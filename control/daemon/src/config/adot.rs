//! `[adot]` and `[[adot-pin]]`: TLS to authoritative servers.

use shrike_cache::{Name, Rtype};
use shrike_resolver::adot::{Adot, CodePoints, Credentials, Mode};
use shrike_transport::tls::{Pin, certificates};

use super::document::{Section, Value};
use super::keys::Keys;
use super::{Dnssec, Error, values};

pub(super) const KEYS: Keys = Keys {
    section: "adot",
    repeats: false,
    names: &[
        "mode",
        "probe",
        "dnst-type",
        "tlsadot-type",
        "nsv-algorithm",
        "adotd-option",
        "adota-option",
        "nsecd-option",
    ],
};

pub(super) const PIN_KEYS: Keys = Keys {
    section: "adot-pin",
    repeats: true,
    names: &["zone", "name", "ca-file", "keys"],
};

pub(super) fn load(
    section: &Section<'_>,
    pins: &[Section<'_>],
    dnssec: &Dnssec,
) -> Result<Adot, Error> {
    let modes = [Mode::Never, Mode::UponRequest, Mode::Always];
    let mut adot = Adot {
        mode: section.get_or("mode", Mode::Never, |value| {
            value.parse(|text| values::choice(text, &modes))
        })?,
        probe: section.get_or("probe", false, Value::boolean)?,
        pinned: Vec::new(),
        codes: code_points(section)?,
    };
    if adot.mode != Mode::Never && !dnssec.validate {
        return Err(section.error(
            "mode",
            "signals must be validated, but dnssec.validate is false",
        ));
    }
    for section in pins {
        let (zone, credentials) = pin(section)?;
        if adot.pinned.iter().any(|(other, _)| *other == zone) {
            return Err(section.error(
                "zone",
                format!("\"{zone}\" is pinned twice; put its keys in one list"),
            ));
        }
        adot.pinned.push((zone, credentials));
    }
    Ok(adot)
}

/// The ranges leave out the numbers that have a meaning to Shrike already.
fn code_points(section: &Section<'_>) -> Result<CodePoints, Error> {
    let default = CodePoints::default();
    let number = |key, default: u16, range| {
        section
            .get_or(key, default.into(), |value| value.integer(range))
            .map(|number| number as u16)
    };
    let rtype = |key, default: Rtype| match number(key, default.to_int(), 66..=65_534)? {
        128..=261 => Err(section.error(
            key,
            "that type has another meaning; pick one from 65280 to 65534",
        )),
        number => Ok(Rtype::from_int(number)),
    };
    let option = |key, default| number(key, default, 16..=65_534);
    let codes = CodePoints {
        dnst: rtype("dnst-type", default.dnst)?,
        tlsadot: rtype("tlsadot-type", default.tlsadot)?,
        nsv: number("nsv-algorithm", default.nsv.into(), 17..=254)? as u8,
        adotd: option("adotd-option", default.adotd)?,
        adota: option("adota-option", default.adota)?,
        nsecd: option("nsecd-option", default.nsecd)?,
    };
    match codes {
        _ if codes.dnst == codes.tlsadot => {
            Err(section.error("tlsadot-type", "DNST has that number; pick another"))
        }
        _ if codes.adotd == codes.adota => {
            Err(section.error("adota-option", "ADOTD has that number; pick another"))
        }
        _ if [codes.adotd, codes.adota].contains(&codes.nsecd) => Err(section.error(
            "nsecd-option",
            "ADOTD or ADOTA has that number; pick another",
        )),
        _ => Ok(codes),
    }
}

/// A key is a DANE-EE record, and a CA a DANE-TA record.
fn pin(section: &Section<'_>) -> Result<(Name, Credentials), Error> {
    let zone = section.optional("zone", |value| value.parse(values::zone))?;
    let zone = zone.ok_or_else(|| section.error("zone", "write zone = \"example.net\""))?;
    let name = section.optional("name", |value| value.parse(values::host_name))?;
    let issuers = section
        .optional("ca-file", |value| value.pem(certificates))?
        .unwrap_or_default();
    let keys = section.each("keys", |text| {
        let digest = || {
            domain::utils::base64::decode::<Vec<u8>>(text)
                .ok()?
                .try_into()
                .ok()
                .map(Pin)
        };
        (text.parse().ok().or_else(digest)).ok_or_else(|| {
            format!("{text:?} is not the SHA-256 digest of a public key, in hex or Base64")
        })
    })?;
    if name.is_none() && (keys.is_empty() || !issuers.is_empty()) {
        return Err(section.error(
            "name",
            "the servers need a name for their certificate, or keys alone",
        ));
    }
    let keys = keys
        .iter()
        .map(|key: &Pin| [&[3, 1, 1], &key.0[..]].concat());
    let records: Vec<_> = keys
        .chain(
            issuers
                .iter()
                .map(|issuer| [&[2, 0, 0], &issuer[..]].concat()),
        )
        .collect();
    let name = name.unwrap_or_else(Name::root);
    Ok((
        zone,
        if records.is_empty() {
            Credentials::Public(name)
        } else {
            Credentials::Pinned(name, records)
        },
    ))
}
