//! Whom a query for a zone may go to, and over what.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use shrike_cache::{Entry, Kind, Name, Rtype, Security};

use super::signals::Signal;
use super::{Credentials, DOT, Desire, Mode, Obstacle, PORT, TCP, UDP};
use crate::ask::{Candidates, Way};
use crate::iterate::Cut;
use crate::limits::SIGNALS_AT_ONCE;
use crate::trace::{Event, Step};
use crate::work::Work;
use crate::{Environment, Failure, Protocol};

/// How the servers of one zone are asked.
pub(crate) enum Protection {
    /// As any zone's are.
    None,
    /// In clear text, but only these names, each over the transports in its flags.
    Names(Vec<(Name, u8)>),
    /// Over TLS, at these proven addresses.
    Signalled(Vec<Way>),
    /// Over TLS, wherever the zone's servers are.
    Pinned(Credentials),
}

impl Protection {
    pub(crate) fn is_encrypted(&self) -> bool {
        matches!(self, Self::Signalled(_) | Self::Pinned(_))
    }

    /// Whether the server of this name may be asked at all.
    pub(crate) fn admits(&self, name: &Name) -> bool {
        !matches!(self, Self::Names(names) if names.iter().all(|(other, flags)| other != name || flags & (UDP | TCP) == 0))
    }

    /// What a client is told when no server answered.
    pub(crate) fn explain(&self, failure: Failure) -> Failure {
        match failure {
            _ if !self.is_encrypted() => failure,
            Failure::Unauthenticated => Failure::Adot(Obstacle::Certificate),
            Failure::Timeout | Failure::Unreachable | Failure::NoServer | Failure::TimeLimit => {
                Failure::Adot(Obstacle::NoConnection)
            }
            _ => failure,
        }
    }
}

impl<E: Environment> Work<'_, E> {
    /// Decides for the zone of `cut`. There is no way back to clear text from what this returns.
    pub(crate) async fn protection(&self, cut: &Cut) -> Result<Protection, Failure> {
        let adot = &self.setup.settings.adot;
        if let Some((_, credentials)) = adot.pinned.iter().find(|(zone, _)| *zone == cut.zone) {
            self.explain_choice(cut, "TLS, since the operator has pinned the zone");
            return Ok(Protection::Pinned(credentials.clone()));
        }
        if self.task.desire == Desire::Plain || adot.mode == Mode::Never {
            return Ok(Protection::None);
        }
        self.signalled(cut, false).await
    }

    /// The servers with TLS that the first look at the zone's signals left out.
    pub(crate) async fn untried(&self, cut: &Cut, tried: &[Way]) -> Option<Protection> {
        let Ok(Protection::Signalled(mut ways)) = self.signalled(cut, true).await else {
            return None;
        };
        ways.retain(|way| !tried.contains(way));
        (!ways.is_empty()).then_some(Protection::Signalled(ways))
    }

    /// Unless `is_exhaustive`, the first few addresses with TLS are enough.
    fn signalled<'a>(
        &'a self,
        cut: &'a Cut,
        is_exhaustive: bool,
    ) -> BoxFuture<'a, Result<Protection, Failure>> {
        async move {
            let Some(shield) = self.shield(&cut.zone).await? else {
                self.explain_choice(
                    cut,
                    "clear text, since no NSV record protects the delegation",
                );
                return Ok(Protection::None);
            };
            let (names, is_missing) = self.proven_names(cut, &shield, None)?;
            let protection = self.gather(cut, names, is_exhaustive).await?;
            if !is_missing || protection.is_encrypted() {
                return Ok(protection);
            }
            // Whoever carried the referral may have cut the names with TLS out of it.
            let own = self.own_names(&cut.zone).await?;
            let (names, is_missing) = self.proven_names(cut, &shield, own.as_deref())?;
            let protection = self.gather(cut, names, is_exhaustive).await?;
            let is_settled = self.task.desire == Desire::Learning
                || own.is_some_and(|set| set.security() == Security::Secure);
            match is_missing && !protection.is_encrypted() && !is_settled {
                true => Err(Failure::Adot(Obstacle::MissingName)),
                false => Ok(protection),
            }
        }
        .boxed()
    }

    async fn gather(
        &self,
        cut: &Cut,
        mut names: Vec<Name>,
        is_exhaustive: bool,
    ) -> Result<Protection, Failure> {
        // A hinted zone must not wait for the world outside it.
        let is_outside = |name: &Name| cut.is_hinted() && !name.is_within(&cut.zone);
        names.retain(|name| is_exhaustive || !is_outside(name));
        let (mut ways, mut clear, mut is_blocked) = (Vec::new(), Vec::new(), false);
        for names in names.chunks(SIGNALS_AT_ONCE) {
            for (name, signal) in names
                .iter()
                .zip(join_all(names.iter().map(|name| self.signal(name, is_exhaustive))).await)
            {
                match signal {
                    Ok(Signal::Clear(flags)) => clear.push((name.clone(), flags)),
                    Ok(Signal::Tls(addresses, credentials)) => {
                        self.explain_choice(cut, &format!("TLS to {name}, which signals it"));
                        is_blocked |= addresses.is_empty();
                        ways.extend(
                            addresses
                                .into_iter()
                                .map(|address| self.over_tls(address, &credentials)),
                        );
                    }
                    Err(_) if self.known_security(name) != Security::Secure => {}
                    Err(failure) => {
                        self.explain_choice(
                            cut,
                            &format!("not {name}, whose signal is unknown: {}", failure.text()),
                        );
                        is_blocked = true;
                    }
                }
            }
            if !ways.is_empty() && !is_exhaustive {
                break;
            }
        }
        if !ways.is_empty() {
            return Ok(Protection::Signalled(ways));
        }
        if is_blocked {
            return Err(Failure::Adot(Obstacle::NoSignal));
        }
        self.explain_choice(
            cut,
            match self.task.desire {
                Desire::Learning => "clear text, to learn the signals",
                _ => "clear text, since no server that NSV proves has a protected signal for TLS",
            },
        );
        Ok(Protection::Names(clear))
    }

    /// The zone's own NS set. It need not be signed, since each name must match an NSV record.
    async fn own_names(&self, zone: &Name) -> Result<Option<Arc<Entry>>, Failure> {
        self.learn(zone, Rtype::NS)
            .await
            .map_err(|_| Failure::Adot(Obstacle::NoSignal))?;
        Ok(self.best(zone.as_wire(), |entry| {
            (entry.rtype(), entry.kind()) == (Rtype::NS, Kind::Data)
        }))
    }

    /// The servers to ask under `protection`.
    pub(crate) fn protected_candidates<'a>(
        &self,
        cut: &Cut,
        protection: &'a Protection,
        avoid: &'a [SocketAddr],
    ) -> Candidates<'a> {
        let Protection::Signalled(ways) = protection else {
            return self.candidates(cut, protection, avoid);
        };
        Candidates {
            known: self.resolver.authorities.order(
                &cut.zone,
                ways.as_slice().into(),
                [].into_iter().collect(),
                self.now(),
            ),
            unresolved: Vec::new(),
            avoid,
        }
    }

    /// The way to the server `name` at `address`.
    pub(crate) fn way(&self, protection: &Protection, name: &Name, address: IpAddr) -> Way {
        let flags = match protection {
            Protection::Pinned(credentials) => return self.over_tls(address, credentials),
            Protection::Names(names) => names
                .iter()
                .find(|(other, _)| other == name)
                .map(|&(_, flags)| flags),
            Protection::None | Protection::Signalled(_) => None,
        };
        let flags = flags.unwrap_or(UDP | TCP | DOT);
        Way {
            address: SocketAddr::new(address, 53),
            protocol: if flags & UDP == 0 {
                Protocol::Tcp
            } else {
                Protocol::Udp
            },
            has_tcp: flags & TCP != 0,
            may_probe: flags & DOT != 0,
        }
    }

    pub(super) fn over_tls(&self, address: IpAddr, credentials: &Credentials) -> Way {
        let address = SocketAddr::new(address, PORT);
        Way {
            address,
            protocol: Protocol::Tls(self.resolver.environment.channel(address, credentials)),
            has_tcp: false,
            may_probe: false,
        }
    }

    fn explain_choice(&self, cut: &Cut, why: &str) {
        self.note(|| Step::about(Event::Transport, &cut.zone, Rtype::NS, why));
    }
}
