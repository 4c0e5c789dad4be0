//! ADoT, in the tree of the draft's section 7.1.
//!
//! | 1 | 2 | 3 | 5, 6 | 7 | 8 |
//! |---|---|---|---|---|---|
//! | `.` | `example` | `infra.example`, `host.example` | `ns1` and `ns2.host.example`, with TLS | `old.host.example`, without | `usual.example`, with no NSV |

use shrike_cache::{Name, Rtype, rdata};

use super::authority::{Draft, Zone, rrset};
use super::signer::key;
use super::tree::{self, Tree, delegation, servers, zone};
use super::world::{self, Asked, CLIENT, Response, World, question, seconds_pass};
use crate::adot::{self, Credentials, Mode, Obstacle};
use crate::{Asker, Channel, Failure, Outcome, Protocol, Settings};

const SECRET: &str = "secret.one.example";
const AUTHENTICATED: Protocol = Protocol::Tls(Channel(1));
const OPPORTUNISTIC: Protocol = Protocol::Tls(Channel(0));
const IF_AVAILABLE: Option<u8> = Some(1);
const FORCE: Option<u8> = Some(2);

/// Each customer's zone, and the labels of its servers.
const CUSTOMERS: [(&str, &[&str]); 6] = [
    ("one", &["ns1"]),
    ("two", &["ns1"]),
    ("pair", &["ns1", "ns2"]),
    ("mixed", &["old", "ns2"]),
    ("legacy", &["old"]),
    ("wild", &["a.any"]),
];

const SIGNALS: &str = "ns1 A 192.0.2.5\nns2 A 192.0.2.6\nold A 192.0.2.7
ns1 DNST UDP TCP DOT\nns1 TLSADOT DANE-EE SPKI SHA2-256 00
ns2 DNST UDP TCP DOT\nns2 TLSADOT DANE-EE SPKI SHA2-256 00
*.any A 192.0.2.5\n*.any DNST DOT\n*.any TLSADOT DANE-EE SPKI SHA2-256 00\n";

fn nsv(zone: &str, server: &str) -> String {
    format!(
        "{zone}. DS {}\n",
        rdata::to_text(Rtype::DS, &adot::nsv(&server.parse().unwrap(), 253))
    )
}

/// `edit` changes the text of the two zones that hold delegations and signals.
fn tree_with(edit: impl Fn(String) -> String) -> Tree {
    let host = "host.example. NS ns.infra.example.\n";
    let mut parent = delegation("infra.example", 3) + &nsv("infra.example", "ns.infra.example");
    parent +=
        &(host.to_owned() + &key(4).ds("host.example") + &nsv("host.example", "ns.infra.example"));
    parent += &delegation("usual.example", 8);
    let mut zones = vec![
        (1, zone(".", 1, &delegation("example", 2))),
        (3, zone("infra.example", 3, "")),
        (8, zone("usual.example", 8, "* A 192.0.2.80")),
    ];
    zones.push((
        3,
        Zone::new("host.example", &edit(host.to_owned() + SIGNALS)).signed(&[key(4)], &[key(4)]),
    ));
    for (label, names) in CUSTOMERS.into_iter().chain([("wilder", &["b.any"][..])]) {
        let origin = format!("{label}.example");
        let servers: String = names
            .iter()
            .map(|name| format!("{origin}. NS {name}.host.example.\n"))
            .collect();
        parent += &servers;
        parent.extend(
            names
                .iter()
                .map(|name| nsv(&origin, &format!("{name}.host.example"))),
        );
        zones.extend([5, 6, 7].map(|server| {
            (
                server,
                Zone::new(&origin, &format!("{servers}@ A 192.0.2.80\n* A 192.0.2.80")),
            )
        }));
    }
    zones.push((2, zone("example", 2, &edit(parent))));
    Tree(zones)
}

fn settings(mode: Mode) -> Settings {
    let mut settings = tree::settings();
    // ADoT minimises whatever this says.
    (settings.adot.mode, settings.recursion.qname_minimisation) = (mode, false);
    settings
}

/// `meddle` may change each reply, or put another response in its place.
fn start(
    settings: Settings,
    meddle: impl Fn(&Asked, &mut Draft) -> Option<Response> + Send + 'static,
) -> World {
    let tree = tree_with(|text| text);
    World::with(settings, move |asked| {
        let mut draft = tree.draft(asked).unwrap_or_default();
        meddle(asked, &mut draft).unwrap_or_else(|| draft.send(asked))
    })
}

fn honest(mode: Mode) -> World {
    start(settings(mode), |_, _| None)
}

fn options(asked: &Asked) -> &[u8] {
    &asked.message.as_slice()[12 + asked.question().0.as_wire().len() + 4 + 11..]
}

impl World {
    fn desiring(
        &self,
        name: &str,
        adotd: Option<u8>,
    ) -> impl Future<Output = Result<(), Failure>> + use<> {
        let outcome = self.resolve_for(
            question(name, Rtype::A),
            Asker {
                adotd,
                ..CLIENT.into()
            },
        );
        async {
            match outcome.await {
                Outcome::Failed(failure) => Err(failure),
                _ => Ok(()),
            }
        }
    }

    /// The result, and who saw the name over what.
    async fn watch(
        &self,
        name: &str,
        adotd: Option<u8>,
    ) -> (Result<(), Failure>, Vec<(u8, Protocol)>) {
        let (result, name): (_, Name) = (self.desiring(name, adotd).await, name.parse().unwrap());
        let mut seen: Vec<_> = self
            .asked()
            .iter()
            .filter(|asked| asked.question().0 == name)
            .map(|asked| (asked.server, asked.protocol))
            .collect();
        seen.dedup();
        (result, seen)
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_zone_on_a_known_server_takes_the_round_trips_of_udp() {
    let mut counts = Vec::new();
    for (mode, protocol) in [(Mode::Never, Protocol::Udp), (Mode::Always, AUTHENTICATED)] {
        let world = honest(mode);
        assert_eq!(world.watch(SECRET, None).await.1.pop(), Some((5, protocol)));
        world.desiring("secret.two.example", None).await.unwrap();
        counts.push(world.asked().len());
    }
    assert_eq!(counts, [2, 2]);
}

#[tokio::test(start_paused = true)]
async fn an_ordinary_zone_costs_no_extra_query() {
    let mut counts = Vec::new();
    for mode in [Mode::Never, Mode::Always] {
        let mut settings = tree::settings();
        settings.adot.mode = mode;
        let world = start(settings, |_, _| None);
        world.desiring("www.usual.example", None).await.unwrap();
        counts.push(world.asked().len());
    }
    assert_eq!(counts[0], counts[1]);
}

#[tokio::test(start_paused = true)]
async fn a_failure_of_tls_leads_to_the_next_adot_server_and_never_to_clear_text() {
    for (response, obstacle) in [
        (
            (|| Response::Unreachable) as fn() -> Response,
            Obstacle::NoConnection,
        ),
        (|| Response::Silence, Obstacle::NoConnection),
        (|| Response::WrongCertificate, Obstacle::Certificate),
    ] {
        let world = start(settings(Mode::Always), move |asked, _| {
            (asked.server == 5 && asked.protocol == AUTHENTICATED).then(response)
        });
        assert_eq!(
            world.watch(SECRET, None).await,
            (Err(Failure::Adot(obstacle)), vec![(5, AUTHENTICATED)])
        );
        let (result, seen) = world.watch("secret.pair.example", None).await;
        assert_eq!((result, seen.last()), (Ok(()), Some(&(6, AUTHENTICATED))));
        assert!(seen.iter().all(|&(_, protocol)| protocol == AUTHENTICATED));
    }
}

#[tokio::test(start_paused = true)]
async fn a_signal_that_is_blocked_changed_or_denied_stops_the_query() {
    let meddlers: [fn(&mut Draft) -> Option<Response>; 4] = [
        |_| Some(Response::Silence),
        |draft| {
            draft.answer[0].data[0]
                .first_mut()
                .map(|byte| *byte &= 0xc0 >> (*byte == 3) as u8)
                .and(None)
        },
        |draft| draft.answer.pop().and(None),
        |draft| draft.answer[0].signatures.pop().and(None),
    ];
    for rtype in [Rtype::A, Rtype::from_int(65_400), Rtype::from_int(65_401)] {
        for meddle in meddlers
            .into_iter()
            .enumerate()
            .filter(|&(index, _)| (index, rtype) != (1, Rtype::A))
            .map(|(_, meddle)| meddle)
        {
            let target = ("ns1.host.example".parse().unwrap(), rtype);
            let world = start(settings(Mode::Always), move |asked, draft| {
                (asked.server == 3 && asked.question() == target)
                    .then(|| meddle(draft))
                    .flatten()
            });
            assert_eq!(
                world.watch(SECRET, None).await,
                (Err(Failure::Adot(Obstacle::NoSignal)), vec![]),
                "{rtype}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_name_that_is_swapped_in_or_cut_out_of_a_referral_changes_nothing() {
    let world = start(settings(Mode::Always), |asked, draft| {
        if asked.server == 2
            && draft.authority.first().is_some_and(|set| {
                set.owner.first_label() != b"host"
                    && set.owner.first_label() != b"infra"
                    && set.rtype == Rtype::NS
            })
        {
            draft.authority[0].data = rrset(". NS old.host.example.").data;
        }
        None
    });
    assert_eq!(
        world.watch(SECRET, None).await,
        (Err(Failure::Adot(Obstacle::NoMatchingName)), vec![])
    );
    assert_eq!(
        world.watch("secret.mixed.example", None).await,
        (Ok(()), vec![(6, AUTHENTICATED)])
    );
}

#[tokio::test(start_paused = true)]
async fn a_parent_that_hides_the_delegation_never_sees_the_name() {
    for rcode in [0, 2, 3, 5] {
        let world = start(settings(Mode::Always), move |asked, _| {
            (asked.server == 2 && asked.name() == "one.example.").then(|| {
                Draft {
                    rcode,
                    is_authoritative: true,
                    ..Draft::default()
                }
                .send(asked)
            })
        });
        let (result, seen) = world.watch(SECRET, None).await;
        assert!(result.is_err() && seen.is_empty(), "{rcode}: {seen:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_denial_in_the_name_of_an_unsigned_or_pinned_child_does_not_draw_out_the_name() {
    let mut pinned = settings(Mode::Never);
    pinned.adot.pinned.push((
        "one.example".parse().unwrap(),
        Credentials::Public(Name::root()),
    ));
    for settings in [settings(Mode::Always), pinned] {
        let world = start(settings, |asked, draft| {
            if asked.server == 2 && asked.question() == ("one.example".parse().unwrap(), Rtype::NS)
            {
                *draft = Zone::new("one.example", "").answer(&asked.question().0, Rtype::NS);
            }
            None
        });
        assert_eq!(
            world.watch(SECRET, None).await,
            (Err(Failure::Adot(Obstacle::NotMinimised)), vec![])
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_that_is_cut_from_both_ns_sets_is_missed() {
    let world = start(settings(Mode::Always), |_, draft| {
        for set in draft
            .answer
            .iter_mut()
            .chain(&mut draft.authority)
            .filter(|set| set.rtype == Rtype::NS)
        {
            set.data.retain(|name| !name.starts_with(b"\x03ns2"));
        }
        None
    });
    assert_eq!(
        world.watch("secret.mixed.example", None).await,
        (Err(Failure::Adot(Obstacle::MissingName)), vec![])
    );
}

#[tokio::test(start_paused = true)]
async fn signals_count_only_under_both_nsv_records_and_their_flags_are_obeyed() {
    for (line, instead, protocol) in [
        (nsv("one.example", "ns1.host.example"), "", Protocol::Udp),
        (nsv("host.example", "ns.infra.example"), "", Protocol::Udp),
        (
            "ns1 DNST UDP TCP DOT".to_owned(),
            "ns1 DNST TCP",
            Protocol::Tcp,
        ),
    ] {
        let world = World::with(
            settings(Mode::Always),
            tree_with(|text| text.replace(&line, instead)).script(),
        );
        assert_eq!(
            world.watch(SECRET, None).await,
            (Ok(()), vec![(5, protocol)]),
            "{line}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn wildcards_and_the_proofs_that_nsecd_brings_save_queries() {
    let host = tree_with(|text| text)
        .0
        .into_iter()
        .find(|(_, zone)| zone.origin.first_label() == b"host")
        .unwrap()
        .1;
    let world = start(settings(Mode::Always), move |asked, draft| {
        if options(asked) == [0xff, 0x7a, 0, 0]
            && asked.name() == "old.host.example."
            && !draft.answer.is_empty()
        {
            draft.authority.extend(host.nsec(&asked.question().0));
        }
        None
    });
    world.watch("secret.wild.example", None).await.0.unwrap();
    let mut questions = Vec::new();
    for name in ["secret.wilder.example", "secret.legacy.example"] {
        world.desiring(name, None).await.unwrap();
        questions.extend(
            world
                .asked()
                .iter()
                .filter(|asked| asked.server == 3)
                .map(Asked::question),
        );
    }
    assert_eq!(questions, [("old.host.example".parse().unwrap(), Rtype::A)]);
}

#[tokio::test(start_paused = true)]
async fn each_mode_meets_each_desire() {
    let [clear, tls] = [Protocol::Udp, AUTHENTICATED].map(|protocol| (Ok(()), Some((5, protocol))));
    let refused = (Err(Failure::Forced(Obstacle::NotOffered)), None);
    for (mode, expected) in [
        (Mode::Never, [clear, clear, clear, refused]),
        (Mode::UponRequest, [clear, clear, tls, tls]),
        (Mode::Always, [tls; 4]),
    ] {
        for (adotd, expected) in [None, Some(0), IF_AVAILABLE, FORCE]
            .into_iter()
            .zip(expected)
        {
            let (result, mut seen) = honest(mode).watch(SECRET, adotd).await;
            assert_eq!((result, seen.pop()), expected, "{mode} {adotd:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn force_shares_neither_a_flight_nor_a_failure_but_takes_the_cache() {
    let (world, legacy) = (honest(Mode::UponRequest), "secret.legacy.example");
    let refused = Err(Failure::Forced(Obstacle::NotOffered));
    assert_eq!(world.watch(legacy, FORCE).await, (refused, vec![]));
    assert_eq!(world.desiring(legacy, FORCE).await, refused);
    assert_eq!(
        [
            world.desiring(legacy, None).await,
            world.desiring(legacy, FORCE).await
        ],
        [Ok(()); 2]
    );
    let other = "other.legacy.example";
    assert_eq!(
        tokio::join!(world.desiring(other, None), world.desiring(other, FORCE)),
        (Ok(()), refused)
    );
    assert_eq!(world.desiring("two.example", FORCE).await, Ok(()));
}

#[tokio::test(start_paused = true)]
async fn a_pinned_zone_has_tls_in_any_mode() {
    let mut settings = settings(Mode::Never);
    settings.adot.pinned.push((
        "usual.example".parse().unwrap(),
        Credentials::Public(Name::root()),
    ));
    let world = start(settings, |_, _| None);
    assert_eq!(
        world.watch("a.secret.usual.example", FORCE).await,
        (Ok(()), vec![(8, AUTHENTICATED)])
    );
    assert_eq!(world.watch("other.usual.example", None).await.0, Ok(()));
    assert_eq!(world.0.stats().opportunistic, 0);
}

#[tokio::test(start_paused = true)]
async fn probing_keeps_the_timers_of_rfc_9539() {
    let mut settings = settings(Mode::Never);
    settings.adot.probe = true;
    let plain = || {
        Tree::new().with(
            5,
            Zone::new(
                "plain.example",
                &(servers("plain.example", 5) + "* A 192.0.2.80"),
            ),
        )
    };
    let (world, mut names) = (World::with(settings, plain().script()), 0..);
    let mut protocols = async || {
        world
            .desiring(&format!("n{}.plain.example", names.next().unwrap()), None)
            .await
            .unwrap();
        seconds_pass(5).await;
        world
            .asked()
            .iter()
            .filter(|asked| asked.server == 5)
            .map(|asked| asked.protocol)
            .collect::<Vec<_>>()
    };
    let both = [Protocol::Udp, OPPORTUNISTIC];
    assert_eq!(
        [protocols().await, protocols().await],
        [&both[..], &both[1..]]
    );
    seconds_pass(3 * 86_400).await;
    assert_eq!(protocols().await, both);
    let script = plain().script();
    world.rescript(move |asked| {
        if asked.protocol == OPPORTUNISTIC {
            Response::Unreachable
        } else {
            script(asked)
        }
    });
    assert_eq!(protocols().await, [OPPORTUNISTIC, Protocol::Udp]);
    seconds_pass(86_000).await;
    assert_eq!(protocols().await, both[..1]);
    seconds_pass(400).await;
    assert_eq!(protocols().await, both);
}

#[tokio::test(start_paused = true)]
async fn a_forced_name_is_forwarded_only_over_tls_and_after_an_offer() {
    for (protocol, offer, is_sent) in [
        (AUTHENTICATED, 2, true),
        (AUTHENTICATED, 1, true),
        (AUTHENTICATED, 0, false),
        (Protocol::Udp, 2, false),
    ] {
        let mut settings = world::settings(&[(".", &[1])]);
        (settings.adot.mode, settings.forward[0].servers[0].protocol) =
            (Mode::UponRequest, protocol);
        let world = World::with(settings, move |asked| {
            asked
                .answer(&["www.test. 60 IN A 192.0.2.1"])
                .edit(|messages| {
                    messages[0][11] = 1;
                    messages[0].extend([0, 0, 41, 4, 0, 0, 0, 0, 0, 0, 5, 0xff, 0x79, 0, 1, offer]);
                })
        });
        let result = world.desiring("www.test", FORCE).await;
        let sent = world
            .asked()
            .into_iter()
            .find(|asked| asked.name() == "www.test.");
        assert_eq!(
            (result.is_ok(), sent.as_ref().map(options)),
            (is_sent, is_sent.then_some(&[0xff, 0x78, 0, 1, 2][..]))
        );
    }
}
