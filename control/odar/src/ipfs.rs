//! Blocks on IPFS, and the signed index that leads to them (section 3.2).

use std::collections::{BTreeMap, BTreeSet};

use data_encoding::BASE32_NOPAD;
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::digest::{SHA256, digest};

use crate::channel::Delivery;
use crate::document::{Document, check_time};
use crate::limits::{INDEX_SIZE, OBJECT_SIZE};
use crate::{Fault, Fetch, Key, Object, PublicKey, Reach, Secret, SigningKey};

const CONTEXT: &str = "ODAR index";
/// An encrypted block starts with this.
const SEALED: &[u8] = b"ODAR-sealed-1\0";
/// CID version 1, the raw codec, SHA-256 and its length.
const CID_PREFIX: [u8; 4] = [1, 0x55, 0x12, 32];

/// Where a client finds blocks, and whom it believes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// URLs of copies of one index.
    pub indexes: Vec<String>,
    /// The keys that may sign it.
    pub keys: Vec<PublicKey>,
    /// URLs of trustless gateways.
    pub gateways: Vec<String>,
    /// What decrypts blocks.
    pub secret: Option<Secret>,
}

/// The CID for each look-up key. Times are Unix times.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Index {
    /// By the text of the key.
    pub entries: BTreeMap<String, String>,
    /// The CIDs that must not be used.
    pub revoked: BTreeSet<String>,
    /// When this was signed.
    pub issued: u64,
    /// When it ends.
    pub expires: u64,
    /// Each index has a higher one than the last.
    pub serial: u64,
}

impl Index {
    /// Its signed text.
    pub fn sign(&self, key: &SigningKey) -> String {
        let mut document = Document::default();
        document.add(
            "entry",
            self.entries.iter().map(|(key, cid)| format!("{key} {cid}")),
        );
        document.add("revoked", &self.revoked);
        document.add("issued", [self.issued]);
        document.add("expires", [self.expires]);
        document.add("serial", [self.serial]);
        document.seal(CONTEXT, key)
    }

    /// Reads an index, and says whose signature it bears.
    ///
    /// # Errors
    ///
    /// What is wrong with it.
    pub fn open(bytes: &[u8]) -> Result<(Self, PublicKey), String> {
        let (document, signer) = Document::open(bytes, CONTEXT, INDEX_SIZE)?;
        document.unknown(&["entry", "revoked", "issued", "expires", "serial"])?;
        let mut entries = BTreeMap::new();
        for entry in document.all::<String>("entry")? {
            match entry.split_once(' ') {
                Some((key, cid))
                    if cid.bytes().all(|byte| byte.is_ascii_alphanumeric())
                        && entries.insert(key.to_owned(), cid.to_owned()).is_none() => {}
                _ => return Err("an entry is malformed, or repeats a key".to_owned()),
            }
        }
        let index = Self {
            entries,
            revoked: document.all("revoked")?.into_iter().collect(),
            issued: document.one("issued")?,
            expires: document.one("expires")?,
            serial: document.one("serial")?,
        };
        Ok((index, signer))
    }
}

/// The CID of a raw block.
pub fn cid(block: &[u8]) -> String {
    format!(
        "b{}",
        BASE32_NOPAD
            .encode(&[&CID_PREFIX, digest(&SHA256, block).as_ref()].concat())
            .to_lowercase()
    )
}

/// The block for an object. The same object and secret always give the same one.
pub fn block(object: &Object, secret: Option<&Secret>) -> Vec<u8> {
    let mut bytes = object.text.clone().into_bytes();
    let Some(secret) = secret else {
        return bytes;
    };
    // The object's signature makes its digest unique, and unknown to those who lack it.
    let nonce: [u8; NONCE_LEN] = std::array::from_fn(|at| digest(&SHA256, &bytes).as_ref()[at]);
    cipher(secret)
        .seal_in_place_append_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::from(SEALED),
            &mut bytes,
        )
        .expect("an object is small");
    [SEALED, &nonce, &bytes].concat()
}

/// The object in a block, if it has one that `secret` opens.
pub fn open_block(block: Vec<u8>, secret: Option<&Secret>) -> Option<Object> {
    Object::open(&unseal(block, secret).ok()?).ok()
}

fn unseal(block: Vec<u8>, secret: Option<&Secret>) -> Result<Vec<u8>, &'static str> {
    let Some((nonce, sealed)) = block
        .strip_prefix(SEALED)
        .and_then(<[u8]>::split_first_chunk)
    else {
        return Ok(block);
    };
    let (cipher, mut bytes) = (
        cipher(secret.ok_or("the block is encrypted; set odar.ipfs-secret")?),
        sealed.to_vec(),
    );
    let plain = cipher.open_in_place(
        Nonce::assume_unique_for_key(*nonce),
        Aad::from(SEALED),
        &mut bytes,
    );
    Ok(plain
        .map_err(|_| "the block is encrypted under another secret")?
        .into())
}

fn cipher(secret: &Secret) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&CHACHA20_POLY1305, &secret.0).expect("a secret has 32 bytes"))
}

impl Settings {
    /// The newest copy of the index that is sound.
    pub(crate) async fn index(
        &self,
        reach: &impl Reach,
        now: u64,
    ) -> Result<(Index, PublicKey), Fault> {
        let fetch = async |url: &String| {
            let fetch = Fetch {
                url,
                tail: String::new(),
                media_type: "text/plain",
                body: None,
                limit: INDEX_SIZE,
            };
            let bytes = reach
                .fetch(fetch)
                .await
                .map_err(|cause| Fault::Unreachable(format!("{url}: {cause}")))?;
            let opened =
                Index::open(&bytes).and_then(|(index, signer)| match self.keys.contains(&signer) {
                    true => check_time(index.issued, index.expires, now).map(|()| (index, signer)),
                    false => Err(format!("its key {signer} is not in odar.ipfs-index-keys")),
                });
            opened
                .map_err(|cause| Fault::Garbled(format!("the index at {url} is refused: {cause}")))
        };
        let mut copies = join_all(self.indexes.iter().map(&fetch)).await;
        copies.sort_by_key(|copy| copy.as_ref().ok().map(|(index, _)| index.serial));
        match copies.pop_if(|copy| copy.is_ok()) {
            Some(newest) => newest,
            None => Err(Fault::worst(copies.into_iter().filter_map(Result::err))),
        }
    }

    pub(crate) async fn fetch(
        &self,
        index: &Index,
        key: &Key,
        reach: &impl Reach,
    ) -> Result<Delivery, Fault> {
        let mut delivery = Delivery {
            object: None,
            is_revoked: false,
            until: index.expires,
        };
        if let Some(cid) = index.entries.get(&key.to_string()) {
            delivery.is_revoked = index.revoked.contains(cid);
            delivery.object = match self.object(cid, reach).await {
                Err(fault) if !delivery.is_revoked => return Err(fault),
                object => object.ok(),
            };
        }
        Ok(delivery)
    }

    /// From the first gateway that has the right bytes.
    async fn object(&self, wanted: &str, reach: &impl Reach) -> Result<Vec<u8>, Fault> {
        let fetch = async |url: &String| {
            let fetch = Fetch {
                url,
                tail: format!("/ipfs/{wanted}?format=raw"),
                media_type: "application/vnd.ipld.raw",
                body: None,
                limit: OBJECT_SIZE + 64,
            };
            match reach.fetch(fetch).await {
                Ok(block) if cid(&block) == wanted => Ok(block),
                Ok(_) => Err(Fault::Garbled(format!(
                    "the block from {url} does not match its CID"
                ))),
                Err(cause) => Err(Fault::Unreachable(format!("{url}: {cause}"))),
            }
        };
        let (mut running, mut faults) = (
            self.gateways
                .iter()
                .map(&fetch)
                .collect::<FuturesUnordered<_>>(),
            Vec::new(),
        );
        while let Some(result) = running.next().await {
            match result {
                Ok(block) => {
                    return unseal(block, self.secret.as_ref())
                        .map_err(|cause| Fault::Invalid(cause.to_owned()));
                }
                Err(fault) => faults.push(fault),
            }
        }
        Err(Fault::worst(faults))
    }
}
