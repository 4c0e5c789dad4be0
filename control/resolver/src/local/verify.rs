//! Checks of a whole zone: its digest (RFC 8976) and its signatures.

use domain::base::iana::Class;
use ring::digest::{Context, SHA384, SHA512};
use shrike_cache::{Rtype, Seconds};

use super::{LocalZone, ZoneRecord};
use crate::dnssec::link::{Link, Order};
use crate::dnssec::records::canonical;
use crate::dnssec::{Dnskey, Ring, Rrsig, TrustAnchor};
use crate::message::RRset;

const SIMPLE: u8 = 1;

impl LocalZone {
    /// One ZONEMD record that matches is enough. Those of an unknown kind say nothing.
    pub(super) fn check_digest(&self) -> Result<(), String> {
        let mut verdict = Ok(());
        for data in self
            .get(&self.origin, Rtype::ZONEMD)
            .iter()
            .flat_map(|set| &set.data)
        {
            let (serial, algorithm, digest) = match data.split_first_chunk() {
                Some((serial, [SIMPLE, 1, digest @ ..])) => (serial, &SHA384, digest),
                Some((serial, [SIMPLE, 2, digest @ ..])) => (serial, &SHA512, digest),
                _ => continue,
            };
            if u32::from_be_bytes(*serial) == self.soa().serial
                && self.digest(Context::new(algorithm)) == digest
            {
                return Ok(());
            }
            verdict = Err(
                "the ZONEMD record does not match, so the zone was changed or cut short".to_owned(),
            );
        }
        verdict
    }

    fn digest(&self, mut context: Context) -> Vec<u8> {
        let is_own = |record: &ZoneRecord| {
            let covered = Rrsig::new(&record.data).filter(|_| record.rtype == Rtype::RRSIG);
            record.owner == self.origin
                && covered.map_or(record.rtype, |signature| signature.covers()) == Rtype::ZONEMD
        };
        let sortable = |ZoneRecord {
                            owner,
                            rtype,
                            ttl,
                            data,
                        }| {
            (
                (
                    Order::Canonical.position(&owner),
                    rtype,
                    canonical(rtype, &data),
                ),
                owner,
                ttl,
            )
        };
        let mut records: Vec<_> = self
            .records()
            .filter(|record| !is_own(record))
            .map(sortable)
            .collect();
        records.sort_by(|a, b| a.0.cmp(&b.0));
        records.dedup_by(|a, b| a.0 == b.0);
        for ((_, rtype, data), owner, ttl) in records {
            context.update(owner.as_wire());
            context.update(
                [rtype.to_int(), Class::IN.to_int()]
                    .map(u16::to_be_bytes)
                    .as_flattened(),
            );
            context.update(&ttl.to_be_bytes());
            context.update(&(data.len() as u16).to_be_bytes());
            context.update(&data);
        }
        context.finish().as_ref().into()
    }

    /// Checks every RRset from `anchors` down, at the Unix time `now`. Returns the seconds until the
    /// first signature ends.
    ///
    /// # Errors
    ///
    /// The first RRset that has no valid signature.
    pub fn verify(&self, anchors: &[TrustAnchor], now: u64) -> Result<Seconds, String> {
        let published = self
            .get(&self.origin, Rtype::DNSKEY)
            .ok_or("the zone has no DNSKEY record")?;
        let keys: Vec<_> = published
            .data
            .iter()
            .filter_map(|data| Dnskey::new(data))
            .filter(|key| key.can_sign())
            .collect();
        let is_trusted = |key: &Dnskey<'_>| {
            anchors
                .iter()
                .any(|anchor| anchor.zone == self.origin && anchor.is_for(*key))
        };
        let trusted: Vec<_> = keys.iter().copied().filter(is_trusted).collect();
        let lasts = |set: &RRset, keys: &[Dnskey<'_>]| {
            let signatures = keys
                .iter()
                .filter_map(|&key| set.signature_by(key, &self.origin, &Ring, now));
            let left = signatures
                .filter_map(|signature| signature.time_left(now).ok())
                .max();
            left.ok_or_else(|| {
                format!(
                    "{} {} has no valid signature by a trusted key",
                    set.owner, set.rtype
                )
            })
        };
        let is_own = |set: &&RRset| {
            let side = if set.rtype == Rtype::NSEC {
                Rtype::DS
            } else {
                set.rtype
            };
            !set.data.is_empty() && self.cut_above(&set.owner, side).is_none()
        };
        // RFC 8976 section 4: without the record, a signed denial must show that it has none.
        let hashed = || self.hashed.get(&self.order.position(&self.origin));
        let denial = self.get(&self.origin, Rtype::NSEC).or_else(hashed);
        let denial =
            denial.and_then(|set| Link::new(&self.origin, &set.owner, set.rtype, &set.data[0]));
        if denial.is_none_or(|link| link.types.has(Rtype::ZONEMD))
            && self.get(&self.origin, Rtype::ZONEMD).is_none()
        {
            return Err(
                "the ZONEMD record, or the proof that there is none, was removed".to_owned(),
            );
        }
        let first = lasts(published, &trusted)?;
        self.sets()
            .filter(is_own)
            .try_fold(first, |left, set| Ok(left.min(lasts(set, &keys)?)))
    }
}
