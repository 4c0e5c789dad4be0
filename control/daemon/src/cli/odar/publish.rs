//! `shrike odar publish` and `revoke`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use shrike_odar::ipfs::{self, Index};
use shrike_odar::limits::INDEX_SIZE;
use shrike_odar::{Key, Object, Secret, arpa, ledger};

use super::{Output, read, write};
use crate::control::Domain;
use crate::daemon::odar::unix_time;
use crate::state;

#[derive(Debug, clap::Args)]
pub(in crate::cli) struct Args {
    /// The file that `sign` wrote
    object: PathBuf,
    #[command(subcommand)]
    channel: Channel,
}

#[derive(Debug, clap::Subcommand)]
enum Channel {
    /// Print the identity's records for the dedicated reverse zone
    Arpa {
        /// That zone
        #[arg(long)]
        zone: Domain,
    },
    /// Write the block as DIR/ipfs/CID, sign DIR/index anew, and print the CID
    Ipfs {
        /// The directory
        #[arg(long)]
        dir: PathBuf,
        /// The key that signs the index
        #[arg(long, value_name = "FILE")]
        index_key: PathBuf,
        /// Encrypt the block with this secret
        #[arg(long, value_name = "FILE")]
        secret: Option<PathBuf>,
        /// How long the index lasts
        #[arg(long, value_name = "TIME", default_value = "7d", value_parser = super::sign::lifetime)]
        valid_for: Duration,
    },
    /// Print the call data for the registry contract
    Ledger,
}

impl Args {
    pub(super) fn run(self, is_revoked: bool, out: &mut Output<'_>) -> Result<()> {
        let object = read(&self.object, |text| Object::open(text.as_bytes()))?;
        ensure!(
            is_revoked || object.claims.expires > unix_time(),
            "{} has expired; sign it again",
            self.object.display()
        );
        let (name, result, text) = match self.channel {
            Channel::Arpa { zone } => {
                ensure!(
                    object
                        .claims
                        .keys()
                        .any(|key| matches!(key, Key::Address(_))),
                    "the object has no address; sign it again with --bind ADDRESS"
                );
                ensure!(
                    zone.0.as_wire().len() + arpa::LONGEST_PREFIX <= 255,
                    "the zone's name leaves no room for an IPv6 address"
                );
                let lines = arpa::records(&object, &zone.0, is_revoked);
                ("records", json!(lines), lines.join("\n"))
            }
            Channel::Ipfs {
                dir,
                index_key,
                secret,
                valid_for,
            } => {
                let secret = secret.map(|path| read(&path, str::parse)).transpose()?;
                let cid = to_ipfs(
                    &object,
                    is_revoked,
                    &dir,
                    &index_key,
                    secret.as_ref(),
                    valid_for,
                )?;
                ("cid", json!(cid), cid)
            }
            Channel::Ledger => {
                let data = ledger::call_data(&object, is_revoked);
                ("data", json!(data), data)
            }
        };
        out.print(&json!({name: result}), |_| text + "\n")
    }
}

fn to_ipfs(
    object: &Object,
    is_revoked: bool,
    dir: &Path,
    key: &Path,
    secret: Option<&Secret>,
    lifetime: Duration,
) -> Result<String> {
    let (path, key, now) = (dir.join("index"), read(key, str::parse)?, unix_time());
    let mut index = path
        .exists()
        .then(|| read(&path, |text| Index::open(text.as_bytes())))
        .transpose()?
        .map_or(Index::default(), |(index, _)| index);
    let block = ipfs::block(object, secret);
    let (cid, keys) = (
        ipfs::cid(&block),
        object.claims.keys().map(|key| key.to_string()),
    );
    if is_revoked {
        let standing: Vec<_> = keys
            .filter_map(|key| index.entries.get(&key).cloned())
            .collect();
        ensure!(
            !standing.is_empty(),
            "{} has no entry for this object; check --dir",
            path.display()
        );
        index.revoked.extend(standing);
    } else {
        ensure!(
            !index.revoked.contains(&cid),
            "this object is revoked; sign a new one"
        );
        index.entries.extend(keys.map(|key| (key, cid.clone())));
    }
    (index.issued, index.expires, index.serial) = (
        now,
        now + lifetime.as_secs(),
        now.max(index.serial.saturating_add(1)),
    );
    let text = index.sign(&key);
    ensure!(
        text.len() <= INDEX_SIZE,
        "the index would have more than {INDEX_SIZE} bytes"
    );
    if !is_revoked {
        write(&dir.join("ipfs").join(&cid), &block, state::PUBLIC)?;
    }
    write(&path, text.as_bytes(), state::PUBLIC)?;
    Ok(cid)
}
