//! `[mdns]`: how clients find the encrypted listeners.

use shrike_cache::Name;

use super::document::{Section, Value};
use super::keys::Keys;
use super::{Encrypted, Error, fast_path, values};

pub(super) const KEYS: Keys = Keys {
    section: "mdns",
    repeats: false,
    names: &["advertise", "instance", "interfaces", "priority", "domain"],
};

/// A label has 63 bytes, and a conflict adds a number to the name.
const MAX_INSTANCE: usize = 57;

/// The `[mdns]` section.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mdns {
    /// Whether the listeners are advertised on the link.
    pub advertise: bool,
    /// The name that people see.
    pub instance: String,
    /// With none, all are used.
    pub interfaces: Vec<String>,
    /// Clients prefer the lowest.
    pub priority: u16,
    /// A domain under which unicast DNS has the same records.
    pub domain: Option<Name>,
}

impl Mdns {
    pub(super) fn load(section: &Section<'_>, encrypted: &Encrypted) -> Result<Self, Error> {
        let domain = section.optional("domain", |value| value.parse(values::host_name))?;
        let mdns = Self {
            advertise: section.get_or("advertise", false, Value::boolean)?,
            instance: section.get_or("instance", "Shrike".to_owned(), |value| {
                value.parse(instance)
            })?,
            interfaces: section.each("interfaces", fast_path::interface_name)?,
            priority: section.get_or("priority", 10, |value| value.integer(0..=65_535))? as u16,
            domain: domain.filter(|domain| domain.as_wire() != b"\x05local\0"),
        };
        if (mdns.advertise || mdns.domain.is_some()) && encrypted.addresses().next().is_none() {
            let key = if mdns.advertise {
                "advertise"
            } else {
                "domain"
            };
            return Err(section.error(
                key,
                "there is nothing to advertise; add a listener under [encrypted]",
            ));
        }
        Ok(mdns)
    }
}

fn instance(text: &str) -> Result<String, String> {
    match (1..=MAX_INSTANCE).contains(&text.len()) && !text.contains(char::is_control) {
        true => Ok(text.to_owned()),
        false => Err(format!(
            "write a name of 1 to {MAX_INSTANCE} bytes, without control characters"
        )),
    }
}
