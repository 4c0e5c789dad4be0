//! The real root zone, as it was signed in August 2017.

use std::collections::HashMap;

use shrike_cache::{Name, Rtype};
use shrike_resolver::dnssec::{Dnskey, Ring, Rrsig, TrustAnchor, Verifier};
use shrike_resolver::zonefile::Reader;

const PATH: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/../../../shared/data/root-2017.zone"
);
/// Noon on 2017-08-23.
const THEN: u64 = 1_503_489_600;
const KSK_2010: &str =
    ". DS 19036 8 2 49AAC11D7B6F6446702E54A1607371607A1A41855200FD2CE1CDDE32F24E8FB5";

#[test]
#[ignore = "reads ../shared"]
fn every_signature_verifies_under_key_19036() {
    let (text, root) = (std::fs::read_to_string(PATH).unwrap(), Name::root());
    let mut sets = HashMap::<_, Vec<_>>::new();
    for record in Reader::new(&text, root.clone()).records() {
        let record = record.unwrap();
        let data = record.data().unwrap();
        sets.entry((record.owner, record.rtype))
            .or_default()
            .push(data);
    }
    let keys = &sets[&(root.clone(), Rtype::DNSKEY)];
    let keys: Vec<_> = keys.iter().filter_map(|data| Dnskey::new(data)).collect();
    let anchors = TrustAnchor::read_all(KSK_2010, THEN).unwrap();
    let mut verified = 0;
    for ((owner, _), signatures) in sets.iter().filter(|((_, rtype), _)| *rtype == Rtype::RRSIG) {
        for signature in signatures.iter().map(|data| Rrsig::new(data).unwrap()) {
            let covered = &sets[&(owner.clone(), signature.covers())];
            let data = signature.signed_data(owner, covered.iter().map(Vec::as_slice));
            let key = *keys
                .iter()
                .find(|key| key.tag() == signature.tag())
                .unwrap();
            assert!(signature.time_left(THEN).is_ok());
            assert!(
                Ring.verify(key, &data, signature.signature),
                "{owner} {}",
                signature.covers()
            );
            let is_anchored = anchors[0].ds().unwrap().matches(&root, key);
            assert_eq!(is_anchored, signature.covers() == Rtype::DNSKEY);
            verified += 1;
        }
    }
    let is_signature = |line: &&str| line.split_whitespace().nth(3) == Some("RRSIG");
    assert_eq!(verified, text.lines().filter(is_signature).count());
    assert!(verified > 2000);
}
