//! `[[zone]]`: zones that are answered from a copy.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use domain::tsig::{Algorithm, Key};
use domain::utils::base64;
use shrike_cache::{Name, Source, clock};
use shrike_resolver::adot::CodePoints;
use shrike_resolver::limits::ZONE_BYTES;
use shrike_resolver::zonefile::{self, Item, Reader};
use shrike_resolver::{LocalZone, ZoneBuilder};

use super::document::{Section, Value};
use super::keys::Keys;
use super::{Error, Odar, text_file, values};

pub(super) const KEYS: Keys = Keys {
    section: "zone",
    repeats: true,
    names: &[
        "name",
        "file",
        "primaries",
        "tsig-key",
        "require-odar",
        "queries-per-id",
    ],
};

/// `$INCLUDE` within `$INCLUDE`, and the files of one zone.
const NESTING: usize = 8;
const FILES: usize = 1000;

/// One `[[zone]]` section.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Zone {
    /// Its name.
    pub name: Name,
    /// Where its records come from.
    pub content: Content,
    /// If only authentic resolvers may ask, the queries a second that each gets.
    pub odar_rate: Option<u32>,
}

/// Where a zone's records come from.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(clippy::large_enum_variant, reason = "there is one for each zone")]
pub enum Content {
    /// A file, which has been read.
    File(Arc<LocalZone>),
    /// These servers, of which there is at least one, perhaps with a key.
    Primaries(Vec<SocketAddr>, Option<Tsig>),
}

/// A key for TSIG (RFC 8945).
#[derive(Clone, PartialEq, Eq)]
pub struct Tsig {
    algorithm: Algorithm,
    name: domain::tsig::KeyName,
    secret: Vec<u8>,
}

impl Zone {
    pub(super) fn load(
        section: &Section<'_>,
        codes: CodePoints,
        odar: &Odar,
    ) -> Result<Self, Error> {
        let name = section.optional("name", |value| value.parse(values::zone))?;
        let name = name.ok_or_else(|| section.error("name", "write name = \"corp.example\""))?;
        let primaries = section.each("primaries", values::socket_address)?;
        let key = section.optional("tsig-key", |value| value.pem(Tsig::read))?;
        let content = match (section.get("file"), primaries.is_empty()) {
            (Some(_), true) if key.is_some() => {
                return Err(section.error("tsig-key", "this is only for primaries; remove it"));
            }
            (Some(file), true) => {
                let zone = read(&file.path()?, &name, Source::Zone, codes)
                    .map_err(|error| file.error(error))?;
                Content::File(Arc::new(zone))
            }
            (None, false) => Content::Primaries(primaries, key),
            _ => {
                return Err(section.error(
                    "file",
                    format!("zone \"{name}\" needs either file or primaries"),
                ));
            }
        };
        let rate = section.optional("queries-per-id", |value| value.integer(1..=1_000_000))?;
        let odar_rate = match section.get_or("require-odar", false, Value::boolean)? {
            true if !odar.terms.has_channel() => {
                return Err(section.error(
                    "require-odar",
                    "there is no channel to ask; configure one under [odar]",
                ));
            }
            true if name.is_root() => {
                return Err(section.error(
                    "require-odar",
                    "a copy of the root is not served with authority; remove this",
                ));
            }
            true => Some(rate.map_or(u32::MAX, |rate| rate as u32)),
            false if rate.is_some() => {
                return Err(section.error("queries-per-id", "this needs require-odar = true"));
            }
            false => None,
        };
        Ok(Self {
            name,
            content,
            odar_rate,
        })
    }
}

/// Reads a zone's file, and those that it includes.
pub(crate) fn read(
    path: &Path,
    origin: &Name,
    source: Source,
    codes: CodePoints,
) -> Result<LocalZone, Error> {
    let mut builder = ZoneBuilder::new(origin.clone(), source, clock::now());
    read_into(
        &mut builder,
        path,
        origin,
        codes,
        0,
        &mut (ZONE_BYTES, FILES),
    )?;
    builder
        .finish()
        .map_err(|cause| Error::in_file(path, cause))
}

/// `left` is what the zone may still have of bytes and files.
fn read_into(
    builder: &mut ZoneBuilder,
    path: &Path,
    origin: &Name,
    codes: CodePoints,
    depth: usize,
    left: &mut (u64, usize),
) -> Result<(), Error> {
    let text = text_file::read(path, left.0)?;
    *left = (left.0.saturating_sub(text.len() as u64), left.1 - 1);
    let here = |error| Error::in_records(path, &error);
    for item in Reader::new(&text, origin.clone()).with_codes(codes) {
        match item.map_err(here)? {
            Item::Record(record) => builder.add_text(record).map_err(here)?,
            Item::Include { line, .. } if depth == NESTING || left.1 == 0 => {
                return Err(here(zonefile::Error::at(
                    line,
                    "too many $INCLUDEs; check for a loop",
                )));
            }
            Item::Include {
                line,
                path: other,
                origin,
            } => {
                let result = read_into(
                    builder,
                    &path.with_file_name("").join(other),
                    &origin,
                    codes,
                    depth + 1,
                    left,
                );
                result.map_err(|error| here(zonefile::Error::at(line, error)))?;
            }
        }
    }
    Ok(())
}

impl Tsig {
    /// Reads BIND's `key` statement, or `ALGORITHM:NAME:SECRET` as dig and kdig take it.
    pub(super) fn read(text: &str) -> Result<Self, String> {
        let lines = text
            .lines()
            .filter(|line| !line.trim_start().starts_with(['#', ';']));
        let is_gap = |character: char| character.is_whitespace() || "{};:\"".contains(character);
        let words: Vec<_> = lines
            .flat_map(|line| line.split(is_gap))
            .filter(|word| !word.is_empty())
            .collect();
        let (algorithm, name, secret) = match words[..] {
            ["key", name, "algorithm", algorithm, "secret", secret]
            | ["key", name, "secret", secret, "algorithm", algorithm]
            | [algorithm, name, secret] => (algorithm, name, secret),
            _ => return Err(
                "this is not a TSIG key; write hmac-sha256:NAME:SECRET, or BIND's key statement"
                    .into(),
            ),
        };
        Ok(Self {
            algorithm: (algorithm.trim_end_matches('.').to_ascii_lowercase().parse()).map_err(
                |_| "the algorithm must be hmac-sha1, hmac-sha256, hmac-sha384 or hmac-sha512",
            )?,
            name: name
                .parse()
                .map_err(|_| "the key's name is not a domain name")?,
            secret: base64::decode(secret).map_err(|_| "the secret is not Base64")?,
        })
    }

    pub(crate) fn key(&self) -> Key {
        Key::new(self.algorithm, &self.secret, self.name.clone(), None, None)
            .expect("only given lengths can be wrong")
    }
}

impl std::fmt::Debug for Tsig {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "TSIG key {}", self.name)
    }
}
