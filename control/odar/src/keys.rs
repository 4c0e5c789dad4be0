//! Ed25519 keys, the secret that encrypts blocks, and their files.

use std::fmt;
use std::str::FromStr;

use data_encoding::HEXLOWER_PERMISSIVE as HEX;
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use serde::{Deserialize, Serialize};

/// A public key, which reads and prints as hex.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PublicKey([u8; 32]);

/// A private key.
pub struct SigningKey([u8; 32]);

/// The key that an operator shares with those who may read its blocks.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub(crate) [u8; 32]);

/// The first word of each file. It names the format's version.
const SIGNING: &str = "odar-signing-key-1";
const SECRET: &str = "odar-secret-1";

impl PublicKey {
    pub(crate) fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        UnparsedPublicKey::new(&ED25519, self.0)
            .verify(message, signature)
            .is_ok()
    }
}

impl SigningKey {
    /// A new key.
    pub fn random() -> Self {
        Self(rand::random())
    }

    /// Its public half.
    pub fn public(&self) -> PublicKey {
        PublicKey(
            self.pair()
                .public_key()
                .as_ref()
                .try_into()
                .expect("Ed25519 keys have 32 bytes"),
        )
    }

    /// The text of its file.
    pub fn to_file(&self) -> String {
        format!(
            "# The public key is {}\n{SIGNING} {}\n",
            self.public(),
            HEX.encode(&self.0)
        )
    }

    /// The Ed25519 signature of `message`.
    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        self.pair().sign(message).as_ref().into()
    }

    fn pair(&self) -> Ed25519KeyPair {
        Ed25519KeyPair::from_seed_unchecked(&self.0).expect("any 32 bytes are a seed")
    }
}

impl Secret {
    /// A new secret.
    pub fn random() -> Self {
        Self(rand::random())
    }

    /// The text of its file.
    pub fn to_file(&self) -> String {
        format!("{SECRET} {}\n", HEX.encode(&self.0))
    }
}

pub(crate) fn from_hex<const N: usize>(text: &str) -> Option<[u8; N]> {
    HEX.decode(text.as_bytes()).ok()?.try_into().ok()
}

fn read_file(text: &str, kind: &str, command: &str) -> Result<[u8; 32], String> {
    let lines = text
        .lines()
        .filter(|line| !line.trim_start().starts_with('#'));
    match lines.flat_map(str::split_whitespace).collect::<Vec<_>>()[..] {
        [first, hex]
            if first.eq_ignore_ascii_case(kind)
                && let Some(bytes) = from_hex(hex) =>
        {
            Ok(bytes)
        }
        _ => Err(format!(
            "this is not {kind} and 64 hex digits; `shrike odar {command}` makes such a file"
        )),
    }
}

impl FromStr for SigningKey {
    type Err = String;

    fn from_str(file: &str) -> Result<Self, String> {
        read_file(file, SIGNING, "keygen").map(Self)
    }
}

impl FromStr for Secret {
    type Err = String;

    fn from_str(file: &str) -> Result<Self, String> {
        read_file(file, SECRET, "keygen --secret").map(Self)
    }
}

impl FromStr for PublicKey {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        from_hex(text).map(Self).ok_or_else(|| {
            "a public key is the 64 hex digits that `shrike odar keygen` prints".to_owned()
        })
    }
}

impl TryFrom<String> for PublicKey {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<PublicKey> for String {
    fn from(key: PublicKey) -> Self {
        HEX.encode(&key.0)
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&String::from(*self))
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}
