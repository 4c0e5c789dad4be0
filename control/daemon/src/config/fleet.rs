//! `[fleet]`: what the nodes behind one address share.

use std::fmt;
use std::time::Duration;

use ring::hmac;
use shrike_transport::tls::{Roots, ServerName, certificates};

use super::document::{Section, Value};
use super::keys::Keys;
use super::{Error, Place, WebUrl, text_file, upstream, values};

pub(super) const KEYS: Keys = Keys {
    section: "fleet",
    repeats: false,
    names: &[
        "secret-file",
        "redis",
        "password-file",
        "ca-file",
        "timeout",
    ],
};

/// The least and the most bytes of a secret.
const SECRET_BYTES: (usize, u64) = (32, 1 << 20);
const REDIS_PORT: u16 = 6379;

/// The `[fleet]` section.
#[derive(Clone, PartialEq, Eq)]
pub struct Fleet {
    secret: Vec<u8>,
    /// The shared cache, if there is one.
    pub redis: Option<Redis>,
}

/// How to reach Redis or Valkey. It displays without its password.
#[derive(Clone, PartialEq, Eq)]
pub struct Redis {
    /// Where it is.
    pub place: Place,
    /// With TLS, its name and the CAs that vouch for it, unless those are the system's.
    pub tls: Option<(ServerName<'static>, Option<Roots>)>,
    /// The arguments of AUTH: none, a password, or a user and a password.
    pub login: Vec<Vec<u8>>,
    /// The number of its database.
    pub database: u16,
    /// How long a miss waits for it.
    pub timeout: Duration,
}

impl Fleet {
    pub(super) fn load(section: &Section<'_>) -> Result<Option<Self>, Error> {
        let mut redis = section.optional("redis", |value| value.parse(Redis::parse))?;
        let password = section.optional("password-file", |value| {
            value.pem(|text| Ok(text.trim_end_matches('\n').as_bytes().to_vec()))
        })?;
        let roots = section.optional("ca-file", |value| value.pem(certificates).map(Roots::new))?;
        let timeout = section.get_or("timeout", Duration::from_millis(100), |value| {
            value.parse(|text| {
                values::duration(text, Duration::from_millis(1), Duration::from_secs(1))
            })
        })?;
        match &mut redis {
            None if password.is_some() || roots.is_some() => {
                return Err(section.error("redis", "password-file and ca-file need redis"));
            }
            Some(Redis { tls: None, .. }) if roots.is_some() => {
                return Err(section.error("ca-file", "this needs a rediss:// URL"));
            }
            Some(redis) => {
                redis.timeout = timeout;
                redis.tls.iter_mut().for_each(|tls| tls.1 = roots.clone());
                redis
                    .login
                    .last_mut()
                    .zip(password)
                    .into_iter()
                    .for_each(|(old, new)| *old = new);
                redis.login.retain(|word| !word.is_empty());
            }
            None => {}
        }
        match section.optional("secret-file", secret)? {
            None if redis.is_some() => Err(section.error(
                "redis",
                "this needs secret-file, with the same file on every node",
            )),
            secret => Ok(secret.map(|secret| Self { secret, redis })),
        }
    }

    /// The key for one purpose.
    pub fn key(&self, purpose: &str) -> [u8; 32] {
        hmac::sign(
            &hmac::Key::new(hmac::HMAC_SHA256, &self.secret),
            purpose.as_bytes(),
        )
        .as_ref()
        .as_chunks()
        .0[0]
    }
}

/// If it is text, the way that an editor saved it makes no difference.
fn secret(value: &Value<'_>) -> Result<Vec<u8>, Error> {
    let path = value.path()?;
    let bytes = text_file::read_bytes(&path, SECRET_BYTES.1).map_err(|error| value.error(error))?;
    let text = text_file::read(&path, SECRET_BYTES.1)
        .ok()
        .map(|text| text.trim().as_bytes().to_vec());
    let is_enough = |secret: &Vec<u8>| secret.len() >= SECRET_BYTES.0;
    text.filter(is_enough)
        .or(Some(bytes).filter(is_enough))
        .ok_or_else(|| {
            value.error("a secret has 32 bytes or more; make one with `openssl rand -hex 32`")
        })
}

impl Redis {
    /// No error repeats the text, which may hold a password.
    fn parse(text: &str) -> Result<Self, String> {
        const REMEDY: &str = "write it like \"redis://192.0.2.7\", or for TLS \"rediss://user@192.0.2.7:6380/0#redis.example\"";
        let (scheme, rest) = text.split_once("://").ok_or(REMEDY)?;
        let is_encrypted = match &*scheme.to_lowercase() {
            "redis" | "valkey" => false,
            "rediss" | "valkeys" => true,
            _ => return Err(REMEDY.to_owned()),
        };
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let url = WebUrl::parse(&format!("https://{rest}"))
            .ok()
            .filter(|_| is_encrypted || !rest.contains('#'))
            .ok_or(REMEDY)?;
        Ok(Self {
            place: upstream::place(
                rest.split(['/', '#']).next().unwrap_or_default(),
                REDIS_PORT,
            )?,
            database: match &url.path[1..] {
                "" => 0,
                number => number.parse().map_err(|_| REMEDY)?,
            },
            tls: is_encrypted.then_some((url.name, None)),
            login: [user, password]
                .into_iter()
                .map(unescape)
                .collect::<Option<_>>()
                .ok_or("in a URL, write % as %25")?,
            timeout: Duration::ZERO,
        })
    }
}

fn unescape(text: &str) -> Option<Vec<u8>> {
    let mut parts = text.split('%');
    let mut bytes = parts.next()?.as_bytes().to_vec();
    for (digits, rest) in parts
        .map(|part| part.split_at_checked(2))
        .collect::<Option<Vec<_>>>()?
    {
        bytes.extend(
            [u8::from_str_radix(digits, 16).ok()?]
                .iter()
                .chain(rest.as_bytes()),
        );
    }
    Some(bytes)
}

impl fmt::Display for Redis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Place::Address(address) => address.fmt(f),
            Place::Named(name, port) => write!(f, "{}:{port}", values::without_dot(name)),
        }
    }
}

impl fmt::Debug for Fleet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fleet")
            .field("redis", &self.redis.as_ref().map(ToString::to_string))
            .finish_non_exhaustive()
    }
}
