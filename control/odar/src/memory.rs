//! What a client keeps across restarts: the newest serials, and the verdicts that outlast an outage.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::limits::IDENTITIES;
use crate::{Channel, Key, Object, PublicKey, Standing, Terms, Verdict};

/// The version of [`Saved`]. `tests/fixtures` has a file of each.
const FORMAT: u32 = 1;

/// All that was learnt.
#[derive(Clone, Debug, Default)]
pub struct Memory {
    /// The latest verdict on each resolver that is watched.
    pub standings: HashMap<Key, Standing>,
    serials: BTreeMap<String, Seen>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Seen {
    serial: u64,
    key: PublicKey,
}

#[derive(Serialize, Deserialize)]
struct Saved {
    format: u32,
    serials: BTreeMap<String, Seen>,
    standings: BTreeMap<String, SavedStanding>,
}

#[derive(Serialize, Deserialize)]
struct SavedStanding {
    verdict: Verdict,
    channel: Channel,
    reason: String,
    proof: Option<(String, u64)>,
}

impl Memory {
    /// Whether `serial` is the highest so far for `id`. What a key signed counts only while it is
    /// trusted, so a stolen one cannot block its successor.
    pub(crate) fn admit(&mut self, terms: &Terms, id: &str, serial: u64, key: PublicKey) -> bool {
        match self.serials.get(id) {
            Some(seen) if serial < seen.serial && terms.trusts(id, &seen.key) => return false,
            None if self.serials.len() >= IDENTITIES => {}
            _ => drop(self.serials.insert(id.to_owned(), Seen { serial, key })),
        }
        true
    }

    /// Forgets the results whose signers are no longer trusted.
    pub fn follow(&mut self, terms: &Terms) {
        self.standings.retain(|_, standing| {
            standing
                .proof
                .as_ref()
                .is_none_or(|(object, _)| terms.trusts(&object.claims.id, &object.signer))
        });
    }

    /// The text of its file.
    pub fn to_file(&self) -> String {
        let lasting = self
            .standings
            .iter()
            .filter(|(_, standing)| standing.verdict <= Verdict::Invalid && !standing.is_silence);
        let standings = lasting.map(
            |(
                key,
                Standing {
                    verdict,
                    channel,
                    reason,
                    proof,
                    ..
                },
            )| {
                let proof = proof
                    .as_ref()
                    .map(|(object, until)| (object.text.clone(), *until));
                (
                    key.to_string(),
                    SavedStanding {
                        verdict: *verdict,
                        channel: *channel,
                        reason: reason.clone(),
                        proof,
                    },
                )
            },
        );
        let saved = Saved {
            format: FORMAT,
            serials: self.serials.clone(),
            standings: standings.collect(),
        };
        serde_json::to_string_pretty(&saved).expect("all keys are strings") + "\n"
    }

    /// Reads that text.
    ///
    /// # Errors
    ///
    /// It is damaged, or of a later format.
    pub fn from_file(bytes: &[u8]) -> Result<Self, String> {
        let saved: Saved = serde_json::from_slice(bytes).map_err(|error| error.to_string())?;
        if saved.format != FORMAT {
            return Err(format!(
                "it has format {}, which this version does not know",
                saved.format
            ));
        }
        let standings = saved.standings.into_iter().map(
            |(
                key,
                SavedStanding {
                    verdict,
                    channel,
                    reason,
                    proof,
                },
            )| {
                let proof = proof
                    .map(|(text, until)| {
                        Object::open(text.as_bytes()).map(|object| (Arc::new(object), until))
                    })
                    .transpose()?;
                Ok((
                    key.parse()?,
                    Standing {
                        verdict,
                        channel,
                        reason,
                        proof,
                        is_silence: false,
                    },
                ))
            },
        );
        Ok(Self {
            standings: standings.collect::<Result<_, String>>()?,
            serials: saved.serials,
        })
    }
}
