//! The registry contract in `deploy/odar`, by JSON-RPC.

use data_encoding::HEXLOWER_PERMISSIVE as HEX;
use futures_util::future::join_all;
use ring::digest::{SHA256, digest};
use serde_json::{Value, json};

use crate::channel::Delivery;
use crate::limits::OBJECT_SIZE;
use crate::{Fault, Fetch, Key, Object, Reach};

/// The selectors of `lookUp(bytes32)`, `publish(bytes32,bytes32[],bytes)` and `revoke(bytes32)`.
const LOOK_UP: &str = "a69a1982";
const PUBLISH: &str = "9c4cf37e";
const REVOKE: &str = "b75c7dc6";
const WORD: usize = 32;

/// Where a client reads the registry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The URLs of nodes, which must all agree.
    pub nodes: Vec<String>,
    /// The contract's address, as `0x` and hex.
    pub contract: String,
}

/// The call data that publishes `object` under each of its keys, or marks its identity as revoked.
pub fn call_data(object: &Object, is_revoked: bool) -> String {
    let id = slot(&object.claims.id);
    if is_revoked {
        return format!("0x{REVOKE}{id}");
    }
    let slots: Vec<_> = object.claims.keys().map(|key| slot(&key)).collect();
    let keys = word(slots.len()) + &slots.concat();
    let (text, offsets) = (
        object.text.as_bytes(),
        word(3 * WORD) + &word((4 + slots.len()) * WORD),
    );
    let padding = "00".repeat(text.len().next_multiple_of(WORD) - text.len());
    format!(
        "0x{PUBLISH}{id}{offsets}{keys}{}{}{padding}",
        word(text.len()),
        HEX.encode(text)
    )
}

fn slot(key: &impl ToString) -> String {
    HEX.encode(digest(&SHA256, key.to_string().as_bytes()).as_ref())
}

fn word(number: usize) -> String {
    format!("{number:064x}")
}

impl Settings {
    pub(crate) async fn fetch(&self, key: &Key, reach: &impl Reach) -> Result<Delivery, Fault> {
        let mut fault = Fault::worst([]);
        // A new block may have reached only some of the nodes.
        for _ in 0..2 {
            let mut words = join_all(self.nodes.iter().map(|url| self.call(url, key, reach))).await;
            words.dedup();
            if words.len() == 1 {
                return words.remove(0);
            }
            // One node cannot revoke for good, but the others cannot hide what it says either.
            fault = match words.iter().flatten().any(|word| word.is_revoked) {
                true => {
                    Fault::Invalid("the nodes disagree, and one says that it is revoked".to_owned())
                }
                false => words
                    .into_iter()
                    .collect::<Result<Vec<_>, _>>()
                    .map(|_| Fault::Garbled("the nodes disagree".to_owned()))?,
            };
        }
        Err(fault)
    }

    async fn call(&self, url: &str, key: &Key, reach: &impl Reach) -> Result<Delivery, Fault> {
        let call = json!({"to": self.contract, "data": format!("0x{LOOK_UP}{}", slot(key))});
        let body =
            json!({"jsonrpc": "2.0", "id": 1, "method": "eth_call", "params": [call, "latest"]})
                .to_string();
        let fetch = Fetch {
            url,
            tail: String::new(),
            media_type: "application/json",
            body: Some(body),
            limit: 2 * OBJECT_SIZE + 1024,
        };
        let unreachable = |cause: &str| Fault::Unreachable(format!("{url}: {cause}"));
        let response = reach
            .fetch(fetch)
            .await
            .map_err(|cause| unreachable(&cause))?;
        let response: Value = serde_json::from_slice(&response)
            .map_err(|_| unreachable("the response is not JSON"))?;
        let result = response["result"]
            .as_str()
            .and_then(|hex| HEX.decode(hex.strip_prefix("0x")?.as_bytes()).ok());
        let result = result.ok_or_else(|| unreachable("the call failed"))?;
        decode(&result).ok_or_else(|| {
            unreachable("there is no registry at that address; check odar.ledger-contract")
        })
    }
}

/// Reads `(bool, bytes)`.
fn decode(result: &[u8]) -> Option<Delivery> {
    let number = |index: usize| {
        let (zeros, low) = result
            .as_chunks::<WORD>()
            .0
            .get(index)?
            .split_last_chunk()?;
        zeros
            .iter()
            .all(|&byte| byte == 0)
            .then(|| usize::from(u16::from_be_bytes(*low)))
    };
    let object = result
        .get(3 * WORD..)?
        .get(..number(2)?)
        .filter(|_| number(1) == Some(2 * WORD))?;
    Some(Delivery {
        object: (!object.is_empty()).then(|| object.into()),
        is_revoked: number(0)? != 0,
        until: u64::MAX,
    })
}
