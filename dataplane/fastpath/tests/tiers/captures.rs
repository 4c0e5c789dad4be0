//! The same, for frames that were captured from real clients (DNS-OARC's dnscap test data).
//!
//! Their addresses are replaced by the lab's. Tags, padding, fragments and payloads stay.

use std::collections::HashSet;
use std::net::IpAddr;
use std::path::Path;

use shrike_bench::lab::{Frame, Message};
use shrike_cache::samples::Sample;
use shrike_cache::{Kind, clock};
use shrike_fastpath::{Mode, Tier};
use shrike_xdp::Verdict;

use crate::rig::{self, Fate, SERVER};
use crate::table::{Expect, Tiers};

const FILES: [&str; 6] = [
    "dns6",
    "edns",
    "ether_padd",
    "frags",
    "ipv6-with-ethernet-padding",
    "vlan11",
];
const LINK_ETHERNET: u8 = 1;
const ETHERNET: usize = 14;

/// The frames of a little-endian pcap file. Bare IPv4 packets get an Ethernet header.
fn read(file: &str) -> Vec<Vec<u8>> {
    let path =
        Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../../../shared/data/{file}.pcap"));
    let bytes = std::fs::read(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    assert_eq!(bytes[..4], [0xd4, 0xc3, 0xb2, 0xa1]);
    let link: &[u8] = if bytes[20] == LINK_ETHERNET {
        &[]
    } else {
        b"\x02\0\0\0\0\x02\x02\0\0\0\0\x01\x08\0"
    };
    let (mut rest, mut frames) = (&bytes[24..], Vec::new());
    while let Some((header, tail)) = rest.split_first_chunk::<16>() {
        let length = u32::from_le_bytes(header.as_chunks().0[2]) as usize;
        frames.push([link, &tail[..length]].concat());
        rest = &tail[length..];
    }
    frames
}

/// A datagram to port 53, and the sizes of its fragments' data if it had several.
fn queries(frames: &[Vec<u8>]) -> Vec<(Frame, Vec<usize>)> {
    let word =
        |frame: &[u8], at: usize| usize::from(u16::from_be_bytes([frame[at], frame[at + 1]]));
    let (mut queries, mut datagram, mut sizes) = (Vec::new(), Vec::new(), Vec::new());
    for frame in frames {
        let (ip_at, vlans) = match word(frame, 12) {
            0x8100 => (ETHERNET + 4, vec![word(frame, 14) as u16]),
            _ => (ETHERNET, Vec::new()),
        };
        let is_v6 = match word(frame, ip_at - 2) {
            0x0800 => false,
            0x86dd => true,
            _ => continue,
        };
        let ip = &frame[ip_at..];
        let (start, end, protocol) = if is_v6 {
            (40, 40 + word(ip, 4), ip[6])
        } else {
            (20, word(ip, 2), ip[9])
        };
        datagram.extend_from_slice(&ip[start..end]);
        sizes.push(end - start);
        if !is_v6 && ip[6] & 0x20 != 0 {
            continue;
        }
        let (datagram, sizes) = (std::mem::take(&mut datagram), std::mem::take(&mut sizes));
        if protocol == 17 && word(&datagram, 2) == 53 {
            let padding = ip[end..].to_vec();
            queries.push((
                Frame {
                    vlans,
                    padding,
                    ..rig::frame(is_v6, &datagram[8..])
                },
                sizes,
            ));
        }
    }
    queries
}

/// Cuts an untagged IPv4 frame into fragments with data of these sizes.
fn fragment(frame: &[u8], sizes: &[usize]) -> Vec<Vec<u8>> {
    let (headers, data) = frame.split_at(ETHERNET + 20);
    let mut offset = 0;
    let cut = |&size: &usize| {
        let mut piece = [headers, &data[offset..offset + size]].concat();
        let more = if offset + size < data.len() {
            0x2000
        } else {
            0
        };
        let ip = &mut piece[ETHERNET..ETHERNET + 20];
        ip[2..4].copy_from_slice(&(20 + size as u16).to_be_bytes());
        ip[6..8].copy_from_slice(&(more | (offset / 8) as u16).to_be_bytes());
        ip[10..12].fill(0);
        let sum: u32 = ip
            .as_chunks()
            .0
            .iter()
            .map(|&word| u32::from(u16::from_be_bytes(word)))
            .sum();
        ip[10..12].copy_from_slice(&(!((sum % 0xffff) as u16)).to_be_bytes());
        offset += size;
        piece
    };
    sizes.iter().map(cut).collect()
}

#[test]
#[ignore = "reads ../shared"]
fn every_tier_gives_the_same_reply_to_each_captured_query() {
    let (tiers, now) = (Tiers::start(), clock::now());
    let (mut known, mut kinds) = (HashSet::new(), HashSet::new());
    for (captured, sizes) in FILES.iter().flat_map(|file| queries(&read(file))) {
        let question = Message::parse(&captured.payload)
            .unwrap()
            .questions
            .remove(0);
        let (name, rtype) = (
            format!("{}", question.qname().fmt_with_dot()),
            question.qtype(),
        );
        if known.insert((name.clone(), rtype)) {
            for (_, rig) in &tiers.0 {
                rig::publish(
                    &rig.cache,
                    vec![Sample::denial(&name, rtype, Kind::NoData)],
                    now,
                );
            }
        }
        let is_v6 = matches!(captured.source.ip(), IpAddr::V6(_));
        let query = Frame {
            padding: captured.padding.clone(),
            ..tiers.frame(SERVER[usize::from(is_v6)], &captured.payload)
        };
        let flags = 0x8080 | u16::from_be_bytes([query.payload[2], query.payload[3]]) & 0x0110;
        match sizes[..] {
            [_] => tiers.check(&query, &[query.to_bytes()], Expect::Kernel(flags, 1)),
            _ => tiers.check(
                &query,
                &fragment(&query.to_bytes(), &sizes),
                Expect::Socket(flags, 1),
            ),
        }
        if !captured.vlans.is_empty() {
            check_tagged(&tiers, query, &captured.vlans);
        }
        kinds.insert((
            is_v6,
            sizes.len() > 1,
            captured.vlans.len(),
            !captured.padding.is_empty(),
        ));
    }
    assert!(
        kinds.len() >= 5,
        "plain, IPv6, fragmented, tagged and padded queries: {kinds:?}"
    );
}

/// Sockets get a VLAN's frames only through a VLAN device, which not every kernel has. So the XDP
/// tiers' replies are compared with the untagged one, which all tiers agree on.
fn check_tagged(tiers: &Tiers, untagged: Frame, vlans: &[u16]) {
    let tagged = Frame {
        vlans: vlans.to_vec(),
        ..untagged.clone()
    };
    for (_, rig) in tiers.0.iter().filter(|(mode, _)| *mode != Mode::Off) {
        let [plain, with_tags] = rig::within_one_second(|| {
            [&untagged, &tagged].map(|query| rig.send(&[query.to_bytes()]))
        });
        let ((Fate::Reply(plain), _), (Fate::Reply(with_tags), tier)) = (plain, with_tags) else {
            panic!("no reply")
        };
        assert_ne!(tier, Some(Tier::Socket));
        assert_eq!(
            (&with_tags.vlans[..], with_tags.payload),
            (vlans, plain.payload)
        );
    }
}

#[test]
#[ignore = "reads ../shared"]
fn captured_traffic_between_other_hosts_passes_untouched() {
    let (program, _cache) = rig::program(false);
    let frames: Vec<_> = FILES.iter().flat_map(|file| read(file)).collect();
    assert!(frames.len() > 500);
    for frame in frames {
        assert_eq!(program.dry_run(&frame).unwrap(), Verdict::Pass(frame));
    }
}
