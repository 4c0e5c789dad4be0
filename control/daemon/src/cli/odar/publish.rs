//! `shrike odar publish` and `revoke`.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use shrike_odar::ipfs::{self, Index};
use shrike_odar::limits::INDEX_SIZE;
use shrike_odar::{Key, Object, PublicKey, SigningKey, arpa, ledger};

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
    Ipfs(Ipfs),
    /// Print the call data for the registry contract
    Ledger,
}

#[derive(Debug, clap::Args)]
struct Ipfs {
    /// The directory
    #[arg(long)]
    dir: PathBuf,
    /// The key that signs the index
    #[arg(long, value_name = "FILE")]
    index_key: PathBuf,
    /// The public key that has signed the index until now, when changing keys
    #[arg(long, value_name = "KEY")]
    replaces: Option<PublicKey>,
    /// Encrypt the block with this secret
    #[arg(long, value_name = "FILE")]
    secret: Option<PathBuf>,
    /// How long the index lasts
    #[arg(long, value_name = "TIME", default_value = "7d", value_parser = super::sign::lifetime)]
    valid_for: Duration,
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
            Channel::Ipfs(args) => {
                let cid = to_ipfs(&object, is_revoked, &args)?;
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

fn to_ipfs(object: &Object, is_revoked: bool, args: &Ipfs) -> Result<String> {
    let (dir, lifetime, now) = (&args.dir, args.valid_for, unix_time());
    let (path, key): (_, SigningKey) = (dir.join("index"), read(&args.index_key, str::parse)?);
    let secret = args
        .secret
        .as_ref()
        .map(|path| read(path, str::parse))
        .transpose()?;
    let (mut index, signer) = match path.exists() {
        true => read(&path, |text| Index::open(text.as_bytes()))?,
        false => (Index::default(), key.public()),
    };
    // Whoever can write to the web server's files must not get their own index signed.
    ensure!(
        signer == key.public() || Some(signer) == args.replaces,
        "{} is signed by another key, {signer}; if that is your old one, give it with --replaces",
        path.display()
    );
    let block = ipfs::block(object, secret.as_ref());
    let cid = ipfs::cid(&block);
    let is_of_identity = |other: &String| {
        let block = crate::state::read(&dir.join("ipfs").join(other)).ok();
        *other == cid
            || block
                .and_then(|block| ipfs::open_block(block, secret.as_ref()))
                .is_some_and(|other| other.claims.id == object.claims.id)
    };
    let mut earlier: BTreeSet<_> = index.entries.values().cloned().collect();
    earlier.retain(is_of_identity);
    if is_revoked {
        ensure!(
            !earlier.is_empty(),
            "{} has no entry for {}; check --dir and --secret",
            path.display(),
            object.claims.id
        );
        index.revoked.extend(earlier);
    } else {
        ensure!(
            !index.revoked.contains(&cid),
            "this object is revoked; sign a new one"
        );
        // A client of an address that was dropped finds the new object, which does not bind it.
        index
            .entries
            .values_mut()
            .filter(|other| earlier.contains(*other))
            .for_each(|other| other.clone_from(&cid));
        index.entries.extend(
            object
                .claims
                .keys()
                .map(|key| (key.to_string(), cid.clone())),
        );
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
