//! Reads trust anchors in each form that they are handed out in.

mod bind;
mod iana;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashSet};

use shrike_cache::{Name, Rtype};

use super::{Ring, TrustAnchor, Verifier};
use crate::zonefile::{Error, Reader};

/// An anchor as a file has it.
struct Candidate {
    line: usize,
    anchor: TrustAnchor,
    /// Why the file itself says not to use it.
    objection: Option<&'static str>,
}

impl TrustAnchor {
    /// The usable anchors in DS or DNSKEY records, saved dig output, Unbound's autotrust file,
    /// BIND's `trust-anchors` or IANA's XML. `now` is the Unix time.
    ///
    /// # Errors
    ///
    /// The text is none of these, or leaves a zone that it names without a usable anchor. That
    /// zone would otherwise go unvalidated in silence.
    pub fn read_all(text: &str, now: u64) -> Result<Vec<Self>, Error> {
        let candidates = match () {
            () if text.trim_start().starts_with('<') => iana::read(text, now)?,
            () if bind::is_config(text) => bind::read(text)?,
            () => records(text)?,
        };
        let (mut usable, mut unusable, mut seen) = (Vec::new(), BTreeMap::new(), HashSet::new());
        for Candidate {
            line,
            anchor,
            objection,
        } in candidates
        {
            match objection.or(anchor.objection().map_err(|why| Error::at(line, why))?) {
                Some(why) => drop(unusable.insert(line, (anchor.zone, why))),
                None if !seen.insert(anchor.clone()) => {}
                None => usable.push(anchor),
            }
        }
        let anchored: HashSet<_> = seen.into_iter().map(|anchor| anchor.zone).collect();
        for (line, (zone, why)) in unusable {
            if !anchored.contains(&zone) {
                let message = format!("{why}, and {zone} has no other anchor; get a current one");
                return Err(Error::at(line, message));
            }
        }
        if usable.is_empty() {
            return Err(Error::whole(
                "there is no trust anchor in this file; it needs a DS or DNSKEY record, \
                 BIND's trust-anchors or IANA's XML",
            ));
        }
        Ok(usable)
    }

    /// Why this cannot be validated with, or as an error how it is damaged.
    fn objection(&self) -> Result<Option<&'static str>, String> {
        const ALGORITHM: &str = "the anchor's algorithm is not supported";
        if let Some(ds) = self.ds() {
            return match (ds.digest_length(), ds.digest().len()) {
                (None, _) => Ok(Some("the anchor's digest type is not supported")),
                (Some(right), length) if length != right => Err(format!(
                    "the digest has {length} bytes instead of {right}; copy the whole record"
                )),
                _ => Ok((!Ring.supports(ds.algorithm())).then_some(ALGORITHM)),
            };
        }
        let key = self.key().ok_or("the key is empty")?;
        Ok(match () {
            () if !Ring.supports(key.algorithm()) => Some(ALGORITHM),
            () if !key.is_well_formed() => {
                return Err("the key is cut short or damaged; copy the whole record".to_owned());
            }
            () if !Ring.takes_size_of(key) => Some("the size of the key is not supported"),
            () if !key.can_sign() => Some("the key is revoked, or is not a zone key"),
            () => None,
        })
    }
}

/// Other types are passed over, since dig prints signatures and more beside the keys.
fn records(text: &str) -> Result<Vec<Candidate>, Error> {
    let mut candidates = Vec::new();
    for record in Reader::new(text, Name::root()).records() {
        let record = record?;
        if !matches!(record.rtype, Rtype::DS | Rtype::DNSKEY) {
            continue;
        }
        // Unbound numbers the states of RFC 5011. It trusts Valid and Missing.
        let state = record.comment.split_once(";;state=").map(|(_, rest)| rest);
        candidates.push(Candidate {
            line: record.line,
            objection: (state.filter(|state| !state.starts_with(['2', '3'])))
                .map(|_| "the key is pending or revoked"),
            anchor: TrustAnchor {
                data: record.data()?,
                rtype: record.rtype,
                zone: record.owner,
            },
        });
    }
    Ok(candidates)
}
