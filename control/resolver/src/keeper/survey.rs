//! Looks at a zone as it is today: for making a hint, and for its owner (draft section 2.2).

use serde::{Deserialize, Serialize};
use shrike_cache::{Kind, Name, Rtype};

use super::scout::{Scout, names};
use super::{Keeper, NameServers};
use crate::dnssec::{Dnskey, TrustAnchor};
use crate::{Environment, Hint, Settings};

/// Zones that are looked at for the rule on in-domain servers. Honest nesting has two or three.
const ZONES: usize = 16;

/// What a zone offers for an in-tree hint.
#[derive(Clone, Debug, Default)]
pub struct Survey {
    /// Its NS set and in-domain addresses, if they validate.
    pub servers: NameServers,
    /// The keys that sign its validated key set.
    pub anchors: Vec<TrustAnchor>,
    /// Whether it has a signal that validates and has not expired.
    pub has_signal: bool,
    /// What it does of that which the draft asks.
    pub practices: Vec<Practice>,
}

/// One thing that the draft asks of a zone's owner.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Practice {
    /// Its name.
    pub practice: String,
    /// Whether it is a MUST.
    pub required: bool,
    /// Whether the zone follows it, if the DNS can tell.
    pub met: Option<bool>,
    /// What was found.
    pub detail: String,
}

impl<E: Environment> Keeper<E> {
    /// Surveys `zone` through the present chain of trust.
    ///
    /// # Errors
    ///
    /// There is no memory for its cache.
    pub async fn survey(&self, zone: &Name) -> Result<Survey, String> {
        let (settings, mut survey) = (self.resolver.settings(), Survey::default());
        let scout = Scout::new(&self.resolver, Settings::clone(&settings))?;
        let keys = self.signing_keys(&scout, zone).await;
        survey.anchors = keys.clone().unwrap_or_default();
        let tags: Vec<_> = survey
            .anchors
            .iter()
            .filter_map(TrustAnchor::tag)
            .map(|tag| tag.to_string())
            .collect();
        survey.note(
            "dnssec",
            true,
            keys.map(|_| format!("it validates, under key {}", tags.join(" and "))),
        );
        let has_sep = survey
            .anchors
            .iter()
            .any(|anchor| anchor.key().is_some_and(|key| key.flags() & 1 == 1));
        let (yes, no) = (
            "a key with the SEP flag signs the keys",
            "RFC 5011 needs a key with the SEP flag to sign the keys",
        );
        survey.note(
            "key-signing-key",
            true,
            if has_sep {
                Ok(yes.into())
            } else {
                Err(no.into())
            },
        );
        let servers = scout
            .servers(zone, &NameServers::new())
            .await
            .map(|(servers, _)| servers);
        survey.servers = servers.clone().unwrap_or_default();
        let mut inside = survey.servers.clone();
        inside.retain(|(name, addresses)| name.is_within(zone) && !addresses.is_empty());
        let listed = super::parent::describe(&inside).join(", ");
        let none = || "no NS name within the zone has a signed address".to_owned();
        survey.note(
            "in-domain-server",
            true,
            servers.and_then(|_| (!inside.is_empty()).then_some(listed).ok_or_else(none)),
        );
        survey.note(
            "in-domain-all-the-way-down",
            true,
            nested_zones(&scout, zone).await,
        );
        survey.note(
            "in-domain-server-answers",
            true,
            self.answers_alone(&settings, zone, inside, &survey.anchors)
                .await,
        );
        let now = self.resolver.environment.unix_time().cast_signed();
        let signal = scout.signal(zone).await.and_then(|(time, _)| {
            let time = time.ok_or_else(|| format!("there is no TXT record at _in-tree.{zone}"))?;
            let shown = jiff::Timestamp::from_second(time).unwrap_or_default();
            if now < time {
                Ok(format!("it runs until {shown}"))
            } else {
                Err(format!("it expired at {shown}"))
            }
        });
        survey.has_signal = signal.is_ok();
        survey.note("signal", false, signal);
        for (practice, required, detail) in [
            (
                "rfc-5011-rollovers",
                true,
                "publish a new key 30 days ahead, and revoke the old one",
            ),
            (
                "all-children-in-domain",
                false,
                "each delegated zone should have an in-domain server too",
            ),
            (
                "shared-fate",
                false,
                "an in-domain server should be on the clients' own network",
            ),
        ] {
            survey.practices.push(Practice {
                practice: practice.into(),
                required,
                met: None,
                detail: detail.into(),
            });
        }
        Ok(survey)
    }

    async fn signing_keys(
        &self,
        scout: &Scout<E>,
        zone: &Name,
    ) -> Result<Vec<TrustAnchor>, String> {
        scout.proven(zone, Rtype::DNSKEY).await?;
        let (set, environment) = (scout.keys(zone).await?, &self.resolver.environment);
        let signs = |key: Dnskey<'_>| {
            key.can_sign()
                && set
                    .signature_by(key, zone, environment.verifier(), environment.unix_time())
                    .is_some()
        };
        let anchor = |data: &[u8]| TrustAnchor {
            zone: zone.clone(),
            rtype: Rtype::DNSKEY,
            data: data.into(),
        };
        let mut anchors: Vec<_> = set
            .data
            .iter()
            .filter(|data| Dnskey::new(data).is_some_and(signs))
            .map(|data| anchor(data))
            .collect();
        let is_sep = |anchor: &TrustAnchor| anchor.key().is_some_and(|key| key.flags() & 1 == 1);
        if anchors.iter().any(is_sep) {
            anchors.retain(is_sep);
        }
        Ok(anchors)
    }

    /// Whether the in-domain servers give a validated answer with no help from outside.
    async fn answers_alone(
        &self,
        settings: &Settings,
        zone: &Name,
        servers: NameServers,
        anchors: &[TrustAnchor],
    ) -> Result<String, String> {
        if servers.is_empty() || anchors.is_empty() {
            return Err("there is no such server and key to try".to_owned());
        }
        let mut settings = settings.clone();
        settings.hints = vec![Hint {
            zone: zone.clone(),
            servers,
        }];
        settings.dnssec.anchors = anchors.to_vec();
        Scout::new(&self.resolver, settings)?
            .proven(zone, Rtype::SOA)
            .await?;
        Ok("it gives validated answers by itself".to_owned())
    }
}

/// Each zone that an in-domain server's name lies in needs an in-domain server of its own.
async fn nested_zones<E: Environment>(scout: &Scout<E>, top: &Name) -> Result<String, String> {
    let (mut zones, mut next) = (vec![top.clone()], 0);
    while let Some(zone) = zones.get(next).cloned().filter(|_| next < ZONES) {
        let mut servers = names(&*scout.ask(&zone, Rtype::NS, false).await?);
        servers.retain(|name| name.is_within(&zone));
        if servers.is_empty() {
            return Err(format!("{zone} has no in-domain server"));
        }
        for name in servers
            .iter()
            .take(ZONES)
            .flat_map(|server| server.ancestors().take_while(|name| *name != zone))
        {
            let entry = scout.ask(&name, Rtype::NS, false).await?;
            if (entry.kind(), entry.rtype()) == (Kind::Data, Rtype::NS) && !zones.contains(&name) {
                zones.push(name);
            }
        }
        next += 1;
    }
    Ok(match &zones[1..] {
        [] => "no in-domain server lies in a delegated zone".to_owned(),
        nested => format!(
            "{} delegated zones hold its servers, and each has one of its own",
            nested.len()
        ),
    })
}

impl Survey {
    fn note(&mut self, practice: &str, required: bool, result: Result<String, String>) {
        self.practices.push(Practice {
            practice: practice.to_owned(),
            required,
            met: Some(result.is_ok()),
            detail: result.unwrap_or_else(|cause| cause),
        });
    }
}
