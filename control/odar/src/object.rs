//! The authenticity object, and the keys that it is looked up by.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use data_encoding::HEXLOWER;
use shrike_cache::Name;

use crate::document::Document;
use crate::keys::from_hex;
use crate::limits::{ID_LENGTH, OBJECT_SIZE};
use crate::{PublicKey, SigningKey};

pub(crate) const CONTEXT: &str = "ODAR object";
const FIELDS: [&str; 11] = [
    "resolver-id",
    "operator",
    "bound",
    "source",
    "endpoint",
    "alpn",
    "pin",
    "issued",
    "expires",
    "serial",
    "revoked",
];

/// What a resolver is known by.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Key {
    /// An address.
    Address(IpAddr),
    /// A host name.
    Name(Name),
}

/// What an operator says of a resolver. Times are Unix times.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Claims {
    /// Its resolver-id.
    pub id: String,
    /// Who runs it.
    pub operator: String,
    /// The addresses and names that it serves under.
    pub bound: Vec<Key>,
    /// Further addresses, which only its own queries come from.
    pub sources: Vec<IpAddr>,
    /// How it is reached, each as an address or a URL.
    pub endpoints: Vec<String>,
    /// The protocols of the encrypted ones.
    pub alpn: Vec<String>,
    /// The SHA-256 digests of its certificates.
    pub pins: Vec<[u8; 32]>,
    /// When this was signed.
    pub issued: u64,
    /// When it ends.
    pub expires: u64,
    /// Each object for the identity has a higher one than the last.
    pub serial: u64,
    /// The identity must not be used.
    pub is_revoked: bool,
}

/// Claims whose signature matches. Whether the signer is trusted is another matter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Object {
    /// What it says.
    pub claims: Claims,
    /// Who signed it.
    pub signer: PublicKey,
    /// It as it is published.
    pub text: String,
    /// A field that this version does not know.
    pub(crate) unknown: Option<String>,
}

/// Whether `text` may be a resolver-id.
///
/// # Errors
///
/// What to write instead.
pub fn check_id(text: &str) -> Result<(), String> {
    let is_plain = text
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b":._-".contains(&byte));
    match is_plain && (1..=ID_LENGTH).contains(&text.len()) {
        true => Ok(()),
        false => Err(format!(
            "a resolver-id has up to {ID_LENGTH} letters, digits and any of :._- as in odar:resolver:example-1"
        )),
    }
}

impl Claims {
    /// Makes the object.
    ///
    /// # Errors
    ///
    /// No one could read it.
    pub fn sign(&self, key: &SigningKey) -> Result<Object, String> {
        if self
            .endpoints
            .iter()
            .chain(&self.alpn)
            .chain([&self.id, &self.operator])
            .any(|text| text.contains(char::is_control) || text.trim_ascii() != text)
        {
            return Err("a value has a control character, or a space at one end".to_owned());
        }
        Object::open(self.document().seal(CONTEXT, key).as_bytes())
    }

    pub(crate) fn document(&self) -> Document {
        let mut document = Document::default();
        document.add("resolver-id", [&self.id]);
        document.add("operator", [&self.operator]);
        document.add("bound", &self.bound);
        document.add("source", &self.sources);
        document.add("endpoint", &self.endpoints);
        document.add("alpn", &self.alpn);
        document.add("pin", self.pins.iter().map(|pin| HEXLOWER.encode(pin)));
        document.add("issued", [self.issued]);
        document.add("expires", [self.expires]);
        document.add("serial", [self.serial]);
        document.add("revoked", [self.is_revoked]);
        document
    }

    /// Every key that it is published under.
    pub fn keys(&self) -> impl Iterator<Item = Key> {
        let sources = self.sources.iter().map(|&address| Key::Address(address));
        self.bound
            .iter()
            .cloned()
            .chain(sources.filter(|key| !self.bound.contains(key)))
    }
}

impl Object {
    /// Reads an object, and checks its signature.
    ///
    /// # Errors
    ///
    /// What is wrong with it.
    pub fn open(bytes: &[u8]) -> Result<Self, String> {
        let (document, signer) = Document::open(bytes, CONTEXT, OBJECT_SIZE)?;
        let pins = document
            .all::<String>("pin")?
            .iter()
            .map(|pin| from_hex(pin))
            .collect::<Option<_>>();
        let claims = Claims {
            id: document.one("resolver-id")?,
            operator: document.one("operator")?,
            bound: document.all("bound")?,
            sources: document.all("source")?,
            endpoints: document.all("endpoint")?,
            alpn: document.all("alpn")?,
            pins: pins.ok_or("its pin field is malformed")?,
            issued: document.one("issued")?,
            expires: document.one("expires")?,
            serial: document.one("serial")?,
            is_revoked: document.one("revoked")?,
        };
        check_id(&claims.id)?;
        Ok(Self {
            claims,
            signer,
            text: String::from_utf8_lossy(bytes).into(),
            unknown: document.unknown(&FIELDS)?,
        })
    }
}

impl FromStr for Key {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_host = text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
            && text.contains(char::is_alphabetic);
        match (text.parse::<IpAddr>(), text.parse()) {
            (Ok(address), _) => Ok(Self::Address(address.to_canonical())),
            (_, Ok(name)) if is_host => Ok(Self::Name(name)),
            _ => Err(format!("{text:?} is neither an IP address nor a host name")),
        }
    }
}

/// The one spelling that channels use.
impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Name(name) => f.pad(name.to_string().trim_end_matches('.')),
        }
    }
}
