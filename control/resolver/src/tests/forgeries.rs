//! Replies that validators have accepted, and must not.

use shrike_cache::{Name, Question, Rtype, Security};

use super::authority::{Draft, Zone, rrset};
use super::signer::key;
use super::tree::{Tree, servers};
use super::world::{CLIENT, World, question, seconds_pass};
use crate::dnssec::Flaw;
use crate::message::RRset;
use crate::{Failure, Outcome};

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

/// `text`, signed by zone `number` of the tree.
fn signed(tree: &Tree, number: u8, text: &str) -> RRset {
    let mut set = rrset(text);
    key(number).sign(&mut set, &tree.zone(number).origin);
    set
}

fn deny(draft: &mut Draft, zone: &Zone, proofs: impl IntoIterator<Item = RRset>) {
    (draft.rcode, draft.answer) = (3, Vec::new());
    draft.authority = zone
        .get(&zone.origin, Rtype::SOA)
        .into_iter()
        .chain(proofs)
        .collect();
}

async fn assert_bogus(world: World, name: &str, flaw: Flaw) {
    assert_eq!(world.security(name).await, Err(Failure::Bogus(flaw)));
    // Nor does it come out of the cache afterwards.
    assert!(world.security(name).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn the_honest_tree_validates() {
    let world = Tree::new().start();
    for name in [
        "www.a.example",
        "x.y.wild.a.example",
        "none.a.example",
        "wild.b.example",
        "none",
    ] {
        assert_eq!(world.security(name).await, Ok(Security::Secure), "{name}");
    }
    assert_eq!(
        world.security("www.plain.example").await,
        Ok(Security::Insecure)
    );
}

#[tokio::test(start_paused = true)]
async fn a_signer_that_is_not_the_zone_of_the_record_is_refused() {
    // A sibling, and the parent, each with a key that is perfectly trusted.
    for (signer, flaw) in [(4, Flaw::Unsigned), (2, Flaw::WrongSigner)] {
        let world = Tree::new().forging("www.a.example", move |tree, draft| {
            draft.answer = vec![signed(tree, signer, "www.a.example A 203.0.113.6")];
        });
        let result = world.security("www.a.example").await;
        assert!(
            [flaw, Flaw::WrongSigner]
                .map(Failure::Bogus)
                .map(Err)
                .contains(&result),
            "{result:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_label_count_below_that_of_the_signer_is_refused() {
    let world = Tree::new().forging("x.a.example", |_, draft| {
        let mut set = rrset("x.a.example A 203.0.113.6");
        key(3).sign_as(&mut set, &name("a.example"), 1, 2_000_000_000);
        (draft.rcode, draft.answer) = (0, vec![set]);
    });
    assert_bogus(world, "x.a.example", Flaw::WrongLabels).await;
}

#[tokio::test(start_paused = true)]
async fn the_nsec_of_a_parent_denies_nothing_below_the_cut() {
    // The parent itself replies, so that no referral gives the cut away.
    let tree = Tree::new();
    let world = World::with(super::tree::settings(), move |asked| {
        let mut draft = tree.draft(asked).unwrap();
        if asked.server == 2 && asked.name().ends_with("a.example.") {
            let parent = tree.zone(2);
            draft = Draft {
                is_authoritative: true,
                ..Draft::default()
            };
            deny(
                &mut draft,
                parent,
                ["a.example", "example"].map(|at| parent.nsec(&name(at)).unwrap()),
            );
        }
        draft.send(asked)
    });
    assert_bogus(world, "www.a.example", Flaw::NoProof).await;
}

#[tokio::test(start_paused = true)]
async fn a_cached_nsec_of_a_parent_is_not_used_below_the_cut_either() {
    let world = Tree::new().start();
    assert_eq!(world.security("aa.example").await, Ok(Security::Secure));
    assert_eq!(
        world.address("www.a.example").await.unwrap()[0],
        "www.a.example. A 192.0.2.80"
    );
}

#[tokio::test(start_paused = true)]
async fn an_nsec_whose_next_name_leaves_the_zone_proves_nothing() {
    let world = Tree::new().forging("zz.a.example", |tree, draft| {
        let reaching = signed(
            tree,
            3,
            "www.a.example 300 NSEC zzz.b.example. A RRSIG NSEC",
        );
        let wildcard = tree.zone(3).nsec(&name("a.example")).unwrap();
        deny(draft, tree.zone(3), [reaching, wildcard]);
    });
    assert_eq!(
        world.security("zz.a.example").await,
        Err(Failure::Bogus(Flaw::NoProof))
    );
    assert_eq!(
        world.address("www.b.example").await.unwrap()[0],
        "www.b.example. A 192.0.2.80"
    );
}

#[tokio::test(start_paused = true)]
async fn a_wildcard_answer_needs_the_proof_that_it_applies() {
    let bare = Tree::new().forging("x.wild.a.example", |_, draft| draft.authority.clear());
    assert_bogus(bare, "x.wild.a.example", Flaw::NoWildcardProof).await;

    let misplaced = Tree::new().forging("real.wild.a.example", |tree, draft| {
        *draft = tree.zone(3).answer(&name("other.wild.a.example"), Rtype::A);
        draft.answer[0].owner = name("real.wild.a.example");
    });
    assert_bogus(misplaced, "real.wild.a.example", Flaw::NoWildcardProof).await;
}

#[tokio::test(start_paused = true)]
async fn a_key_that_matches_the_ds_vouches_only_for_a_set_that_it_signed() {
    let text = servers("a.example", 3) + "www A 203.0.113.6";
    let hijacked = Zone::new("a.example", &text).signed(&[key(3), key(66)], &[key(66)]);
    assert_bogus(
        Tree::new().with(3, hijacked).start(),
        "www.a.example",
        Flaw::KeysNotSigned,
    )
    .await;
}

#[tokio::test(start_paused = true)]
async fn stripping_the_ds_or_the_signatures_does_not_make_a_zone_insecure() {
    let text = servers("a.example", 3) + "www A 203.0.113.6";
    let tree = Tree::new().with(3, Zone::new("a.example", &text));
    assert_bogus(tree.clone().start(), "www.a.example", Flaw::Unsigned).await;

    let world = World::with(super::tree::settings(), move |asked| {
        let mut draft = tree.draft(asked).unwrap();
        let is_kept = |set: &RRset| set.rtype != Rtype::DS || set.owner != name("a.example");
        draft.answer.retain(is_kept);
        draft.authority.retain(is_kept);
        draft.send(asked)
    });
    assert!(world.security("www.a.example").await.is_err());
}

#[tokio::test(start_paused = true)]
async fn bogus_data_is_for_queries_with_cd_alone() {
    let world = Tree::new().forging("www.a.example", |_, draft| draft.answer[0].data[0][3] = 6);
    let unchecked = Question {
        checking_disabled: true,
        ..question("www.a.example", Rtype::A)
    };
    let Outcome::Fresh(answer) = world.resolve(unchecked, CLIENT).await else {
        panic!("a query with CD gets the data");
    };
    assert!(!answer.is_secure());
    assert_bogus(world, "www.a.example", Flaw::BadSignature).await;
}

#[tokio::test(start_paused = true)]
async fn data_lives_no_longer_than_its_signature_not_even_as_stale() {
    let world = Tree::new().forging("www.a.example", |_, draft| {
        draft.answer[0].signatures.clear();
        key(3).sign_as(&mut draft.answer[0], &name("a.example"), 3, 1_800_000_100);
    });
    assert_eq!(world.security("www.a.example").await, Ok(Security::Secure));
    assert!(
        world
            .cached()
            .contains(&"www.a.example. A AAA 100".to_owned())
    );
    seconds_pass(101).await;
    assert_bogus(world, "www.a.example", Flaw::Expired).await;
}

#[tokio::test(start_paused = true)]
async fn a_dname_above_an_anchor_does_not_redirect_the_names_below_it() {
    let mut settings = super::tree::settings();
    settings
        .dnssec
        .anchors
        .push(key(9).anchor("safe.plain.example"));
    let tree = Tree::new();
    let world = World::with(settings, move |asked| {
        let mut draft = tree.draft(asked).unwrap();
        if asked.server == 5 {
            (draft.rcode, draft.answer) = (0, vec![rrset("plain.example DNAME b.example.")]);
        }
        draft.send(asked)
    });
    assert_bogus(world, "www.safe.plain.example", Flaw::WrongSigner).await;
}

#[tokio::test(start_paused = true)]
async fn nothing_unproven_rides_along_with_the_keys() {
    let tree = Tree::new();
    let world = World::with(super::tree::settings(), move |asked| {
        let mut draft = tree.draft(asked).unwrap();
        if asked.server == 3 && asked.question().1 == Rtype::DNSKEY {
            key(66).sign_as(&mut draft.answer[0], &Name::root(), 0, 2_000_000_000);
            draft.authority.push(rrset("b.example NSEC z.example. A"));
        }
        draft.send(asked)
    });
    let records = world.ask("a.example", Rtype::DNSKEY).await.unwrap();
    assert!(
        records.iter().all(|record| !record.contains("NSEC")),
        "{records:?}"
    );
}
