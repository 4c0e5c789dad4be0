//! A primary's word that a zone has changed (RFC 1996).

use std::net::IpAddr;

use domain::base::iana::Rcode;
use domain::base::{Message, MessageBuilder};
use domain::rdata::tsig::Time48;
use domain::tsig::ServerTransaction;
use shrike_cache::Name;

use super::Zones;
use crate::config::Content;
use crate::daemon::lock;

impl Zones {
    /// Whether a NOTIFY is for one of these zones.
    pub(in crate::daemon) fn is_meant_by(&self, message: &[u8]) -> bool {
        message
            .get(12..)
            .and_then(Name::from_wire)
            .is_some_and(|name| lock(&self.held).contains_key(&name))
    }

    /// The reply to a NOTIFY. One from a primary starts a check of the serial, and no more, so it
    /// need not be signed. If it is, the signature must be right.
    pub(in crate::daemon) fn notify(&self, bytes: Vec<u8>, sender: IpAddr) -> Option<Vec<u8>> {
        let mut message = Message::from_octets(bytes).ok()?;
        let name = Name::from_parsed(message.sole_question().ok()?.qname());
        let zones = lock(&self.held);
        let from_primary = zones
            .get(&name)
            .and_then(|held| match &held.config.content {
                Content::Primaries(primaries, key)
                    if primaries.iter().any(|primary| primary.ip() == sender) =>
                {
                    Some((held, key))
                }
                _ => None,
            });
        let start = |message: &Message<_>, rcode| {
            MessageBuilder::new_vec().start_answer(message, rcode).ok()
        };
        let Some((held, key)) = from_primary else {
            return Some(start(&message, Rcode::REFUSED)?.finish());
        };
        let key = key.as_ref().map(|key| std::sync::Arc::new(key.key()));
        let signed = match key
            .map(|key| ServerTransaction::request(&key, &mut message, Time48::now()).map_err(drop))
            .transpose()
        {
            Ok(signed) => signed.flatten(),
            Err(()) => return Some(start(&message, Rcode::NOTAUTH)?.finish()),
        };
        held.notified.notify_one();
        let mut reply = start(&message, Rcode::NOERROR)?.additional();
        reply.header_mut().set_aa(true);
        signed
            .map_or(Ok(()), |signed| signed.answer(&mut reply, Time48::now()))
            .ok()?;
        Some(reply.finish())
    }
}
