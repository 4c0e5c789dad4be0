//! The cache on disk. `docs/restarts.md` has the format, and `tests/fixtures` a file of each version.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Read, Seek, Write};
use std::path::Path;
use std::sync::Arc;

use ring::digest::{Context, SHA256, SHA256_OUTPUT_LEN};
use shrike_cache::{Cache, Entry};
use shrike_resolver::{Environment, Resolver};

use crate::state;

const HEADER: &[u8; 24] = b"Shrike cache, format 1\n\0";
/// No entry comes near this, since each came in one message.
const ENTRY_BYTES: u32 = 16 << 20;
/// How far the clock may have gone back before it is not believed, in seconds.
const SKEW: u64 = 60;

/// What became of a snapshot's entries.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Restored {
    /// They are in the cache.
    pub taken: usize,
    /// They rest on other anchors or servers.
    pub distrusted: usize,
}

/// Writes the entries that servers have sent, and counts them.
pub fn save<E: Environment>(
    path: &Path,
    resolver: &Resolver<E>,
    cache: &Arc<Cache>,
) -> io::Result<usize> {
    let (now, unix) = (
        resolver.environment().seconds(),
        resolver.environment().unix_time(),
    );
    let (contexts, mut count) = (resolver.contexts(), 0);
    state::write_with(path, state::PRIVATE, |file| {
        let (mut out, mut digest, mut bytes) = (
            BufWriter::with_capacity(1 << 16, file),
            Context::new(&SHA256),
            Vec::new(),
        );
        let mut write = |bytes: &[u8]| {
            digest.update(bytes);
            out.write_all(bytes)
        };
        write(&[&HEADER[..], &unix.to_be_bytes()].concat())?;
        for entry in cache.entries() {
            let Some(context) = contexts.of_entry(&entry) else {
                continue;
            };
            bytes.clear();
            bytes.extend([0; 4].into_iter().chain(context.to_be_bytes()));
            if entry.export(now, unix, &mut bytes).is_some() {
                let length = (bytes.len() - 4) as u32;
                bytes[..4].copy_from_slice(&length.to_be_bytes());
                write(&bytes)?;
                count += 1;
            }
        }
        // Entries that came meanwhile would bear the old settings' digests.
        if resolver.contexts().of_all() != contexts.of_all() {
            return Err(io::Error::new(
                ErrorKind::Interrupted,
                "the settings changed meanwhile",
            ));
        }
        out.write_all(digest.finish().as_ref())?;
        out.flush()
    })?;
    Ok(count)
}

/// Stores the entries that hold under the resolver's settings. Nothing is stored from a damaged file.
pub fn restore<E: Environment>(path: &Path, resolver: &Resolver<E>) -> io::Result<Restored> {
    let (mut input, saved) = open(path)?;
    let (now, mut unix) = (
        resolver.environment().seconds(),
        resolver.environment().unix_time(),
    );
    let (max_ttl, contexts, mut restored) = (
        resolver.settings().max_ttl,
        resolver.contexts(),
        Restored::default(),
    );
    // Nobody knows how long the host was off, so the entries can serve only as stale data.
    let is_clock_wrong = unix + SKEW < saved;
    unix = unix.max(saved);
    let mut bytes = Vec::new();
    while !input.fill_buf()?.is_empty() {
        bytes.resize(
            u32::from_be_bytes(read(&mut input)?).min(ENTRY_BYTES) as usize,
            0,
        );
        input.read_exact(&mut bytes)?;
        let (context, entry) = bytes
            .split_first_chunk()
            .ok_or_else(|| damaged("an entry is cut short"))?;
        let entry = match is_clock_wrong {
            true => Entry::import(entry, now.saturating_sub(1), unix, 1),
            false => Entry::import(entry, now, unix, max_ttl),
        };
        let entry = entry.ok_or_else(|| damaged("an entry is malformed"))?;
        match contexts.of(&entry.name(), entry.rtype()) == Some(u64::from_be_bytes(*context)) {
            true => restored.taken += usize::from(resolver.restore(entry)),
            false => restored.distrusted += 1,
        }
    }
    Ok(restored)
}

/// Checks the whole file, and returns its entries' bytes and the Unix time at which it was saved.
fn open(path: &Path) -> io::Result<(impl BufRead + use<>, u64)> {
    let mut file = File::open(path)?;
    let length = file
        .metadata()?
        .len()
        .saturating_sub(SHA256_OUTPUT_LEN as u64);
    if length < HEADER.len() as u64 + 8 || read(&mut file)? != *HEADER {
        return Err(damaged("it is not in a format that this version knows"));
    }
    file.rewind()?;
    let (mut input, mut digest) = (
        BufReader::with_capacity(1 << 16, (&file).take(length)),
        Context::new(&SHA256),
    );
    while let chunk @ [_, ..] = input.fill_buf()? {
        digest.update(chunk);
        let length = chunk.len();
        input.consume(length);
    }
    if read::<SHA256_OUTPUT_LEN>(&mut file)? != digest.finish().as_ref() {
        return Err(damaged("its checksum is wrong"));
    }
    file.rewind()?;
    let mut input = BufReader::with_capacity(1 << 16, file.take(length));
    read::<{ HEADER.len() }>(&mut input)?;
    let saved = u64::from_be_bytes(read(&mut input)?);
    Ok((input, saved))
}

fn read<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}

fn damaged(cause: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause)
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;
    use std::time::Duration;

    use shrike_cache::{Name, Seconds};
    use shrike_resolver::{Clock, ForwardZone, Network, Protocol, Settings};

    use super::*;

    /// When the fixture was saved. It has `a.test`, forwarded, and `b.lab`, iterated and secure, each with 300 s left.
    const SAVED: u64 = 1_800_000_000;
    const FROZEN: &[u8] = include_bytes!("../../tests/fixtures/cache-1");

    struct At(u64);

    impl Clock for At {
        fn now(&self) -> Duration {
            Duration::ZERO
        }
        fn seconds(&self) -> Seconds {
            1000
        }
        fn unix_time(&self) -> u64 {
            self.0
        }
        async fn sleep_until(&self, _: Duration) {}
    }

    impl Network for At {
        async fn exchange<T: Send>(
            &self,
            _: SocketAddr,
            _: Protocol,
            _: &[u8],
            _: impl FnMut(&[u8]) -> Option<T> + Send,
        ) -> io::Result<T> {
            Err(ErrorKind::NetworkUnreachable.into())
        }
    }

    impl Environment for At {}

    fn resolver(unix: u64, change: fn(&mut Settings)) -> (Arc<Resolver<At>>, Arc<Cache>) {
        let mut settings = Settings {
            forward: vec![ForwardZone {
                terms: Vec::new(),
                zone: "a.test".parse().unwrap(),
                servers: vec![SocketAddr::from(([192, 0, 2, 53], 53)).into()],
            }],
            ..Settings::default()
        };
        // The built-in ones may change with a release.
        settings.recursion.root_hints =
            shrike_resolver::RootHints::read(". NS a.root.\na.root. A 192.0.2.1").unwrap();
        settings.dnssec.anchors = shrike_resolver::dnssec::TrustAnchor::read_all(
            &format!(". DS 1 8 2 {}", "ab".repeat(32)),
            0,
        )
        .unwrap();
        change(&mut settings);
        let cache = Arc::new(Cache::new(1 << 20).unwrap());
        (Resolver::new(At(unix), Arc::clone(&cache), settings), cache)
    }

    /// Each entry that comes of `bytes`.
    fn load(bytes: &[u8], unix: u64, change: fn(&mut Settings)) -> io::Result<Vec<String>> {
        let (file, (resolver, cache)) = (tempfile::NamedTempFile::new()?, resolver(unix, change));
        std::fs::write(&file, bytes)?;
        restore(file.path(), &resolver)?;
        let entries = ["a.test", "b.lab"]
            .into_iter()
            .flat_map(|name| cache.entries_at(&name.parse::<Name>().unwrap()));
        Ok(entries
            .map(|entry| format!("{entry:?} {} {}", entry.security(), entry.source()))
            .collect())
    }

    #[test]
    fn a_snapshot_of_format_1_opens_with_ranks_and_aged_ttls() {
        assert_eq!(
            load(FROZEN, SAVED + 100, |_| {}).unwrap(),
            [
                "a.test. A Data BB until 1200 insecure forwarder 192.0.2.53:53",
                "b.lab. A Data AAA until 1200 secure authority 2001:db8::1"
            ]
        );
        assert!(load(FROZEN, 0, |_| {}).unwrap()[0].contains("until 1000"));
        assert_eq!(
            load(FROZEN, SAVED + 400, |settings| settings.serve_stale = 50).unwrap(),
            [""; 0]
        );
    }

    #[test]
    fn what_rests_on_other_servers_or_anchors_stays_out() {
        let only = |change, name| {
            assert!(
                matches!(&load(FROZEN, SAVED, change).unwrap()[..], [entry] if entry.starts_with(name))
            )
        };
        only(
            |settings| settings.forward[0].servers[0].address.set_port(54),
            "b.lab",
        );
        only(|settings| settings.dnssec.anchors[0].data[9] ^= 1, "a.test");
        only(
            |settings| {
                settings
                    .dnssec
                    .negative_anchors
                    .push("b.lab".parse().unwrap())
            },
            "a.test",
        );
    }

    #[test]
    fn any_damage_is_found() {
        for at in 0..FROZEN.len() {
            let mut bytes = FROZEN.to_vec();
            bytes[at] ^= 1;
            assert!(
                [&bytes, &FROZEN[..at]]
                    .iter()
                    .all(|bytes| load(bytes, SAVED, |_| {}).unwrap_err().kind()
                        == ErrorKind::InvalidData)
            );
        }
    }
}
