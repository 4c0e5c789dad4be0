//! Asks every channel, and decides what their words come to.

use std::sync::{Arc, Mutex, PoisonError};

use futures_util::future::join3;
use serde::{Deserialize, Serialize};
use shrike_cache::Name;

use crate::channel::Delivery;
use crate::document::check_time;
use crate::{Channel, Fault, Key, Memory, Object, PublicKey, Reach, arpa, ipfs, ledger};

/// What the serial of the index is remembered under. No resolver-id has brackets.
const INDEX: &str = "(index)";

/// The channels, and whom a client trusts.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    /// The dedicated reverse zone.
    pub arpa: Option<Name>,
    /// The index and gateways.
    pub ipfs: Option<ipfs::Settings>,
    /// The registry.
    pub ledger: Option<ledger::Settings>,
    /// The keys for each identity.
    pub trusted: Vec<Trusted>,
    /// The seconds for which a result may stand without being confirmed.
    pub max_age: u64,
}

/// The keys that may sign for a resolver-id, or with a final `*` for all that start so.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trusted {
    /// The identity.
    pub id: String,
    /// Any one is enough.
    pub keys: Vec<PublicKey>,
}

/// What an address is looked up as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// One that serves.
    Server,
    /// One that serves, or that queries come from.
    Any,
}

/// What a look-up comes to. Of several, the first in this order counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    /// The identity has been withdrawn.
    Revoked,
    /// A sound object binds the key.
    Authentic,
    /// What is published must not be believed.
    Invalid,
    /// The channel gave no word.
    Unreachable,
    /// The channel says that there is nothing.
    NonePublished,
}

/// A verdict, and what it rests on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Standing {
    /// The verdict.
    pub verdict: Verdict,
    /// Whose it is.
    pub channel: Channel,
    /// Why, in words.
    pub reason: String,
    /// If it is authentic, the object and the Unix time at which that stops being fresh.
    pub proof: Option<(Arc<Object>, u64)>,
    /// The channel gave no word of its own, so this says nothing about the resolver.
    pub is_silence: bool,
}

impl Standing {
    /// The object, if it is authentic and still fresh.
    pub fn object(&self, now: u64) -> Option<&Arc<Object>> {
        self.proof
            .as_ref()
            .filter(|(_, until)| now < *until)
            .map(|(object, _)| object)
    }

    /// Whether the resolver must not be used, even as a last resort.
    pub fn is_condemned(&self) -> bool {
        matches!(self.verdict, Verdict::Revoked | Verdict::Invalid)
    }

    /// What holds after a look-up. Silence ends neither a fresh result nor a bad one, and a
    /// revocation ends only when its channel no longer gives it and there is a sound object.
    pub fn after(old: Option<Self>, found: Vec<Self>, now: u64) -> Option<Self> {
        let is_silent = |channel| {
            found
                .iter()
                .any(|new| new.channel == channel && new.is_silence)
        };
        let stands = |old: &Self| match (old.verdict, found.first().map(|best| best.verdict)) {
            (Verdict::Revoked, Some(Verdict::Authentic)) => is_silent(old.channel),
            (_, Some(Verdict::Revoked | Verdict::Authentic)) => false,
            (Verdict::Revoked, _) => true,
            (verdict, _) => {
                !old.is_silence
                    && is_silent(old.channel)
                    && (verdict == Verdict::Invalid || old.object(now).is_some())
            }
        };
        old.filter(stands).or_else(|| found.into_iter().next())
    }
}

impl Terms {
    /// Whether there is any channel.
    pub fn has_channel(&self) -> bool {
        self.arpa.is_some() || self.ipfs.is_some() || self.ledger.is_some()
    }

    /// The keys that may sign for `id`.
    pub fn keys_for<'a>(&'a self, id: &'a str) -> impl Iterator<Item = &'a PublicKey> {
        let covers = move |trusted: &&Trusted| {
            trusted
                .id
                .strip_suffix('*')
                .map_or(trusted.id == id, |start| id.starts_with(start))
        };
        self.trusted
            .iter()
            .filter(covers)
            .flat_map(|trusted| &trusted.keys)
    }

    pub(crate) fn trusts(&self, id: &str, key: &PublicKey) -> bool {
        match id {
            INDEX => self
                .ipfs
                .as_ref()
                .is_some_and(|ipfs| ipfs.keys.contains(key)),
            _ => self.keys_for(id).any(|trusted| trusted == key),
        }
    }

    /// What each channel says of `key` at the Unix time `now`, with the one that counts first.
    pub async fn look_up(
        &self,
        key: &Key,
        role: Role,
        reach: &impl Reach,
        memory: &Mutex<Memory>,
        now: u64,
    ) -> Vec<Standing> {
        let memory = || memory.lock().unwrap_or_else(PoisonError::into_inner);
        let from_arpa = async { Some(arpa::fetch(self.arpa.as_ref()?, key, reach).await) };
        let from_ledger = async { Some(vec![self.ledger.as_ref()?.fetch(key, reach).await]) };
        let from_ipfs = async {
            let ipfs = self.ipfs.as_ref()?;
            Some(vec![match ipfs.index(reach, now).await {
                Ok((index, signer)) if memory().admit(self, INDEX, index.serial, signer) => {
                    ipfs.fetch(&index, key, reach).await
                }
                Ok(_) => Err(Fault::Garbled(
                    "the index is older than one already seen".to_owned(),
                )),
                Err(fault) => Err(fault),
            }])
        };
        let words = <[_; 3]>::from(join3(from_arpa, from_ipfs, from_ledger).await);
        let words = [Channel::Arpa, Channel::Ipfs, Channel::Ledger]
            .into_iter()
            .zip(words);
        let words: Vec<_> = words
            .flat_map(|(channel, words)| {
                words.into_iter().flatten().map(move |word| (channel, word))
            })
            .collect();
        let mut memory = memory();
        let mut judge = |(channel, word): &(Channel, Result<Delivery, Fault>)| {
            let (verdict, reason, proof) = match word
                .clone()
                .and_then(|word| self.judge(&word, *channel, key, role, &mut memory, now))
            {
                Ok(judged) => judged,
                Err(Fault::Invalid(reason) | Fault::Garbled(reason)) => {
                    (Verdict::Invalid, reason, None)
                }
                Err(Fault::Unreachable(reason)) => (Verdict::Unreachable, reason, None),
            };
            Standing {
                verdict,
                channel: *channel,
                reason,
                proof,
                is_silence: matches!(word, Err(Fault::Garbled(_) | Fault::Unreachable(_))),
            }
        };
        // The first round finds the newest serial, so that the order of the channels does not matter.
        words.iter().for_each(|word| drop(judge(word)));
        let mut found: Vec<_> = words.iter().map(judge).collect();
        found.sort_by_key(|standing| standing.verdict);
        found
    }

    fn judge(
        &self,
        word: &Delivery,
        channel: Channel,
        key: &Key,
        role: Role,
        memory: &mut Memory,
        now: u64,
    ) -> Result<Judged, Fault> {
        let opened = word
            .object
            .as_deref()
            .map(|bytes| self.open(bytes, channel));
        if word.is_revoked {
            // Replaying what the channel said before must not bring the object back.
            if let Some(Ok(Object { claims, signer, .. })) = &opened {
                memory.admit(self, &claims.id, claims.serial.saturating_add(1), *signer);
            }
            return Ok((
                Verdict::Revoked,
                "the channel marks it as revoked".to_owned(),
                None,
            ));
        }
        let Some(opened) = opened else {
            return Ok((
                Verdict::NonePublished,
                format!("nothing is published for {key}"),
                None,
            ));
        };
        let refuse = |cause: String| Fault::Invalid(format!("the object is refused: {cause}"));
        let object = opened.map_err(refuse)?;
        let claims = &object.claims;
        check_time(claims.issued, u64::MAX, now).map_err(refuse)?;
        if !memory.admit(self, &claims.id, claims.serial, object.signer) {
            return Err(refuse("it is older than one already seen".to_owned()));
        }
        if !(claims.bound.contains(key)
            || role == Role::Any && claims.keys().any(|other| other == *key))
        {
            return Err(refuse(format!("it is not bound to {key}")));
        }
        if claims.is_revoked {
            return Ok((
                Verdict::Revoked,
                "its operator has revoked it".to_owned(),
                None,
            ));
        }
        check_time(claims.issued, claims.expires, now).map_err(refuse)?;
        let (reason, until) = (
            format!("signed by {}", object.signer),
            claims.expires.min(word.until).min(now + self.max_age),
        );
        Ok((Verdict::Authentic, reason, Some((Arc::new(object), until))))
    }

    /// An object that a trusted key has signed.
    pub(crate) fn open(&self, bytes: &[u8], channel: Channel) -> Result<Object, String> {
        let object = Object::open(bytes)?;
        match &object.unknown {
            _ if !self.trusts(&object.claims.id, &object.signer) => Err(format!(
                "key {} is not trusted for {}",
                object.signer, object.claims.id
            )),
            Some(name) if channel == Channel::Arpa => {
                Err(format!("its field {name:?} is not known"))
            }
            _ => Ok(object),
        }
    }
}

type Judged = (Verdict, String, Option<(Arc<Object>, u64)>);

impl std::fmt::Display for Verdict {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(
            [
                "revoked",
                "authentic",
                "invalid",
                "unreachable",
                "none published",
            ][*self as usize],
        )
    }
}
