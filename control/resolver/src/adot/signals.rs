//! What a name server says of its transports, in DNST and TLSADOT records at its name (section 6).

use std::net::IpAddr;
use std::sync::Arc;

use shrike_cache::{Entry, Kind, Name, Question, Rtype, Section, Security};

use super::{Credentials, DOT, Desire, TCP, UDP};
use crate::dnssec::Rrsig;
use crate::limits::TLSA_RECORDS;
use crate::work::{Purpose, Task, Work};
use crate::{Environment, Failure};

/// How one server may be asked.
pub(super) enum Signal {
    /// In clear text, over the transports in these flags.
    Clear(u8),
    /// Over TLS alone, at these proven addresses.
    Tls(Vec<IpAddr>, Credentials),
}

/// What holds for a server that says nothing. It may be probed.
const SILENT: Signal = Signal::Clear(UDP | TCP | DOT);

impl<E: Environment> Work<'_, E> {
    /// An error means that the server may have a signal which cannot be had, so it must not be asked.
    pub(super) async fn signal(
        &self,
        server: &Name,
        is_exhaustive: bool,
    ) -> Result<Signal, Failure> {
        let codes = &self.setup.settings.adot.codes;
        if !self.setup.trust.is_anchored(server, codes.dnst)
            || !self.setup.routes.is_iterated(server, codes.dnst)
        {
            return Ok(SILENT);
        }
        // The address is proven first, since its signer shows which zone holds the name.
        let mut addresses = Vec::new();
        for rtype in self.address_types() {
            let Some(entry) = self.learn(server, rtype).await? else {
                return Ok(SILENT);
            };
            match signer(&entry) {
                Some(zone) if self.shield(&zone).await?.is_some() => {}
                _ => return Ok(SILENT),
            }
            addresses.extend(self.addresses_in(&entry));
            if !addresses.is_empty() && !is_exhaustive {
                break;
            }
        }
        if self.is_proven_absent(server, codes.dnst) {
            return Ok(SILENT);
        }
        let dnst = self.learn(server, codes.dnst).await?;
        let flags = dnst
            .iter()
            .flat_map(|entry| entry.rdata())
            .filter_map(|data| data.first().copied())
            .reduce(|a, b| a | b);
        match flags {
            None => Ok(SILENT),
            Some(flags) if flags & DOT == 0 => Ok(Signal::Clear(flags)),
            Some(_) => {
                let tlsa = self.learn(server, codes.tlsadot).await?;
                let mut records: Vec<_> = tlsa
                    .iter()
                    .flat_map(|entry| entry.rdata())
                    .take(TLSA_RECORDS)
                    .map(<[u8]>::to_vec)
                    .collect();
                records.sort_unstable();
                match records.is_empty() {
                    true if self.task.desire == Desire::Learning => Ok(SILENT),
                    true => Err(Failure::NoChain),
                    false => Ok(Signal::Tls(
                        addresses,
                        Credentials::Dane(server.clone(), records),
                    )),
                }
            }
        }
    }

    /// The RRset or denial, if it is secure. Work that is itself learning takes only what is cached,
    /// or the servers of a zone could never be asked for their own signals.
    pub(super) async fn learn(
        &self,
        name: &Name,
        rtype: Rtype,
    ) -> Result<Option<Arc<Entry>>, Failure> {
        let question = Question {
            name: name.clone(),
            rtype,
            checking_disabled: false,
        };
        let entries = match self
            .resolver
            .find(&question, self.seconds(), Entry::expires)
        {
            Some(entries) => entries,
            None if self.task.desire == Desire::Learning => return Ok(None),
            None => {
                self.fetch_shared(Task {
                    question,
                    purpose: Purpose::Answer,
                    desire: Desire::Learning,
                })
                .await?
            }
        };
        let is_its_own = |entry: &Arc<Entry>| entry.kind() != Kind::Data || entry.rtype() == rtype;
        Ok(entries
            .into_iter()
            .next()
            .filter(|entry| entry.security() == Security::Secure && is_its_own(entry)))
    }
}

fn signer(entry: &Entry) -> Option<Name> {
    let is_own = |section| section == Section::Answer || entry.kind() != Kind::Data;
    let signatures = entry
        .records()
        .filter(|record| record.rtype == Rtype::RRSIG && is_own(record.section));
    let signers = signatures.filter_map(|record| Some(Rrsig::new(record.data)?.signer));
    // Validation went by the deepest too.
    signers
        .filter(|signer| entry.name().is_within(signer))
        .max_by_key(Name::labels)
}
