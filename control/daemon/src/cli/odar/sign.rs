//! `shrike odar sign`.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use shrike_odar::{Claims, Key, Object};
use shrike_transport::client::Scheme;
use shrike_transport::tls::{certificates, fingerprint};

use super::{Output, read, write};
use crate::config::{self, Upstream, values};
use crate::control::time;
use crate::daemon::odar::unix_time;
use crate::state;

#[derive(Debug, clap::Args)]
pub(in crate::cli) struct Args {
    /// The object's file. An object that is there is replaced
    object: PathBuf,
    /// The operator's signing key
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// The resolver-id, like odar:resolver:example-1
    #[arg(long)]
    id: String,
    /// Who runs the resolver
    #[arg(long, value_name = "TEXT")]
    operator: String,
    /// An address, or a tls://, https:// or quic:// URL. Its address and name are bound; may repeat
    #[arg(long, value_name = "SERVER", required = true, value_parser = Upstream::parse)]
    endpoint: Vec<Upstream>,
    /// A further address or name to bind; may repeat
    #[arg(long, value_name = "KEY")]
    bind: Vec<Key>,
    /// A further address that the resolver's own queries come from; may repeat
    #[arg(long, value_name = "ADDR")]
    source: Vec<IpAddr>,
    /// A certificate in PEM to pin; may repeat
    #[arg(long, value_name = "FILE")]
    certificate: Vec<PathBuf>,
    /// How long the object lasts
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = lifetime)]
    valid_for: Duration,
    /// Its serial [default: the Unix time, or one more than that of the object it replaces]
    #[arg(long)]
    serial: Option<u64>,
    /// Say that the identity is revoked
    #[arg(long)]
    revoked: bool,
}

pub(super) fn lifetime(text: &str) -> Result<Duration, String> {
    values::duration(
        text,
        Duration::from_secs(1),
        Duration::from_hours(3650 * 24),
    )
}

impl Args {
    pub(super) fn run(self, out: &mut Output<'_>) -> Result<()> {
        let old = self
            .object
            .exists()
            .then(|| read(&self.object, |text| Object::open(text.as_bytes())))
            .transpose()?;
        let (now, pin) = (unix_time(), |path: &PathBuf| {
            read(path, certificates).map(|chain| fingerprint(&chain[0]).0)
        });
        let mut claims = Claims {
            id: self.id,
            operator: self.operator,
            bound: self.bind,
            sources: self.source,
            endpoints: self.endpoint.iter().map(ToString::to_string).collect(),
            alpn: Vec::new(),
            pins: self.certificate.iter().map(pin).collect::<Result<_, _>>()?,
            issued: now,
            expires: now + self.valid_for.as_secs(),
            serial: self
                .serial
                .unwrap_or(old.map_or(now, |old| now.max(old.claims.serial.saturating_add(1)))),
            is_revoked: self.revoked,
        };
        for endpoint in &self.endpoint {
            claims.bound.push(endpoint.key());
            if let Upstream::Encrypted { scheme, name, .. } = endpoint {
                claims.bound.extend(name.to_str().parse::<Key>());
                claims.alpn.push(Scheme::alpn(scheme).to_owned());
            }
        }
        let object = claims
            .sign(&read(&self.key, str::parse)?)
            .map_err(|cause| config::Error::new(format!("cannot make the object: {cause}")))?;
        write(&self.object, object.text.as_bytes(), state::PUBLIC)?;
        let (serial, expires) = (claims.serial, time(claims.expires.cast_signed()));
        let summary = format!(
            "Wrote {}, with serial {serial}. It expires at {expires}.\n",
            self.object.display()
        );
        out.print(
            &serde_json::json!({"serial": serial, "expires": expires}),
            |_| summary,
        )
    }
}
