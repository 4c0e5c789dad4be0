//! Zone files, and signing them with ldns.

use std::fs;
use std::sync::Arc;

use anyhow::Result;

use super::{Cmd, Namespace, Scratch};

/// The text of a zone.
#[derive(Clone, Debug)]
pub struct Zone {
    /// Its name, with the final dot.
    pub origin: String,
    /// Its file.
    pub text: String,
}

impl Zone {
    /// A zone with SOA, NS and `records`, which are zone-file lines relative to `origin`.
    /// The default TTL is an hour, and that of denials five minutes.
    pub fn new(origin: &str, records: &str) -> Self {
        Self::without_servers(origin, &format!("@ NS ns\nns A 127.0.0.1\n{records}"))
    }

    /// The same, when `records` has the NS set.
    pub fn without_servers(origin: &str, records: &str) -> Self {
        let origin = absolute(origin);
        let text = format!(
            "$ORIGIN {origin}\n$TTL 3600\n@ SOA ns hostmaster 1 3600 600 86400 300\n{records}\n"
        );
        Self { origin, text }
    }

    /// The zone as `ldns-signzone` signs it with `flags`, such as `-n` for NSEC3. It has one record
    /// to a line, with tabs between owner, TTL, class, type and data.
    pub fn signed(&self, key: &ZoneKey, flags: &str) -> Result<Self> {
        let file = key.files.write("zone", &self.text)?;
        let command = key.command("ldns-signzone").words(flags);
        Ok(Self {
            text: command.words("-f -").arg(file).arg(&key.base).run()?,
            origin: self.origin.clone(),
        })
    }
}

/// One key that signs all of a zone.
#[derive(Clone)]
pub struct ZoneKey {
    files: Arc<Scratch>,
    /// The name of its files, up to the extension.
    base: String,
}

impl ZoneKey {
    /// Makes a key with `ldns-keygen`. `algorithm` is like `ED25519` or `RSASHA256 -b 2048`.
    pub fn new(origin: &str, algorithm: &str) -> Result<Self> {
        let mut key = Self {
            files: Arc::new(Scratch::new()?),
            base: String::new(),
        };
        let command = key.command("ldns-keygen").words("-k -a").words(algorithm);
        key.base = command.arg(absolute(origin)).run()?.trim().to_owned();
        Ok(key)
    }

    /// Its DS record, as a line of a zone file.
    pub fn ds(&self) -> Result<String> {
        Ok(fs::read_to_string(
            self.files.path().join(format!("{}.ds", self.base)),
        )?)
    }

    /// Its key tag.
    pub fn tag(&self) -> Result<u16> {
        Ok(self.base.rsplit('+').next().unwrap_or_default().parse()?)
    }

    fn command(&self, program: &str) -> Cmd {
        Namespace::host()
            .command(program)
            .current_dir(self.files.path())
    }
}

pub(super) fn absolute(name: &str) -> String {
    format!("{}.", name.trim_end_matches('.'))
}
