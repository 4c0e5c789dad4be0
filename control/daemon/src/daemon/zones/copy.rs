//! The last good transfer of a zone, on disk.
//!
//! It is a zone file whose first line names the format and the primary. Its modification time is when
//! a primary last confirmed it.

use std::fmt::Write;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::net::IpAddr;
use std::path::Path;
use std::time::{Duration, SystemTime};

use shrike_cache::{Name, Source, rdata};
use shrike_resolver::LocalZone;

use crate::{config, state};

/// `tests/fixtures` has a file of each format.
const HEADER: &str = "; Shrike zone copy, format 1, from ";

pub(super) fn save(path: &Path, zone: &LocalZone, primary: IpAddr) -> io::Result<()> {
    let mut text = format!("{HEADER}{primary}\n");
    for record in zone.records() {
        // The generic form is exact for every type. The backslash keeps a name from starting a comment.
        let (owner, data) = (record.owner.to_string(), rdata::generic_text(&record.data));
        let escape = if owner.starts_with(['#', '/']) {
            "\\"
        } else {
            ""
        };
        let _ = writeln!(
            text,
            "{escape}{owner} {} TYPE{} {data}",
            record.ttl,
            record.rtype.to_int()
        );
    }
    state::write(path, text.as_bytes(), state::PRIVATE)
}

pub(super) fn confirm(path: &Path) -> io::Result<()> {
    File::options()
        .write(true)
        .open(path)?
        .set_modified(SystemTime::now())
}

/// The zone, and how long ago it was confirmed.
pub(super) fn load(path: &Path, name: &Name) -> Option<(LocalZone, Duration)> {
    let file = File::open(path).ok()?;
    let age = file
        .metadata()
        .and_then(|metadata| metadata.modified())
        .ok()?
        .elapsed()
        .unwrap_or_default();
    let first = BufReader::new(file.take(100))
        .lines()
        .next()
        .and_then(Result::ok)
        .unwrap_or_default();
    let primary = first
        .strip_prefix(HEADER)
        .and_then(|address| address.parse().ok());
    let zone = (primary
        .ok_or_else(|| config::Error::new("it is not in a format that this version knows")))
    .and_then(|primary| {
        config::read_zone(path, name, Source::Transfer(primary), Default::default())
    });
    let set_aside =
        |cause: &config::Error| state::set_aside(path, cause, "the zone waits for a transfer");
    Some((zone.inspect_err(set_aside).ok()?, age))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_of_format_1_opens_and_is_written_the_same() {
        let (directory, frozen) = (
            tempfile::tempdir().unwrap(),
            include_str!("../../../tests/fixtures/copy-1.zone"),
        );
        let path = directory.path().join("zone");
        std::fs::write(&path, frozen).unwrap();
        let (zone, _) = load(&path, &"example".parse().unwrap()).unwrap();
        save(&path, &zone, [192, 0, 2, 9].into()).unwrap();
        assert_eq!(
            (zone.soa().serial, &*std::fs::read_to_string(&path).unwrap()),
            (7, frozen)
        );
    }
}
