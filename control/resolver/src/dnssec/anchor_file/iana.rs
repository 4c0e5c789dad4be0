//! IANA's `root-anchors.xml` (RFC 9718 section 2).

use roxmltree::{Document, Node};
use shrike_cache::Rtype;

use super::Candidate;
use crate::dnssec::TrustAnchor;
use crate::zonefile::{Error, record_data};

pub(super) fn read(text: &str, now: u64) -> Result<Vec<Candidate>, Error> {
    // A declaration must come first, but a blank line above it is an easy slip.
    let body = text.trim_start();
    let skipped = text[..text.len() - body.len()].matches('\n').count();
    let document = Document::parse(body).map_err(|error| {
        Error::at(
            skipped + error.pos().row as usize,
            format!("invalid XML: {error}"),
        )
    })?;
    let digests: Vec<_> = (document.root_element().children())
        .filter(|node| node.has_tag_name("KeyDigest"))
        .collect();
    // If no key has started yet, it is the clock that is wrong, and the anchors will be needed.
    let has_started =
        |node: &Node<'_, '_>| time(*node, "validFrom").is_ok_and(|from| from <= Some(now));
    let now = digests.iter().any(has_started).then_some(now);
    let read = |node: Node<'_, '_>| {
        let line = skipped + document.text_pos_at(node.range().start).row as usize;
        candidate(node, line, now).map_err(|why| Error::at(line, why))
    };
    digests.into_iter().map(read).collect()
}

fn candidate(digest: Node<'_, '_>, line: usize, now: Option<u64>) -> Result<Candidate, String> {
    let zone = field(digest.document().root_element(), "Zone")?;
    let fields = ["KeyTag", "Algorithm", "DigestType", "Digest"].map(|name| field(digest, name));
    let data = fields.into_iter().collect::<Result<Vec<_>, _>>()?.join(" ");
    let (from, until) = (time(digest, "validFrom")?, time(digest, "validUntil")?);
    Ok(Candidate {
        line,
        anchor: TrustAnchor {
            zone: zone.parse().map_err(|error| format!("{error}"))?,
            rtype: Rtype::DS,
            data: record_data(Rtype::DS, &data.replace('\n', " "))?,
        },
        objection: match now {
            Some(now) if until.is_some_and(|until| until <= now) => Some("the key's time is over"),
            Some(now) if from.is_some_and(|from| now < from) => Some("the key's time has not come"),
            None if until.is_some() => Some("the key's time is limited, and the clock is wrong"),
            _ => None,
        },
    })
}

fn field<'a>(parent: Node<'a, '_>, name: &str) -> Result<&'a str, String> {
    let child = parent.children().find(|child| child.has_tag_name(name));
    let text = child.and_then(|child| child.text());
    text.map(str::trim)
        .ok_or_else(|| format!("<{name}> is missing"))
}

fn time(digest: Node<'_, '_>, attribute: &str) -> Result<Option<u64>, String> {
    let read = |text: &str| match text.trim().parse::<jiff::Timestamp>() {
        Ok(time) => Ok(time.as_second().try_into().unwrap_or(0)),
        Err(_) => Err(format!(
            "{attribute} is {text:?}, not a time like 2017-02-02T00:00:00Z"
        )),
    };
    digest.attribute(attribute).map(read).transpose()
}
