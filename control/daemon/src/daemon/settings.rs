//! Each part's share of the configuration.

use std::net::SocketAddr;
use std::time::Duration;

use shrike_cache::{Cache, Seconds};
use shrike_fastpath::{Acl, Cookies, Hook, Mode, Signalling};
use shrike_resolver::{Dnssec, limits};
use shrike_transport::stream::Limits;

use crate::config::{self, Attach, Config};

pub(super) fn fast_path(config: &Config, listen: &[SocketAddr]) -> shrike_fastpath::Settings {
    let fast_path = &config.fast_path;
    let hook = |attach: &Attach| match attach {
        Attach::Native => Hook::Native,
        Attach::Generic => Hook::Generic,
    };
    shrike_fastpath::Settings {
        listen: listen.to_vec(),
        interfaces: fast_path.interfaces.clone(),
        mode: match fast_path.mode {
            config::Mode::Auto => Mode::Auto,
            config::Mode::Kernel => Mode::Kernel,
            config::Mode::AfXdp => Mode::AfXdp,
            config::Mode::Off => Mode::Off,
        },
        hooks: fast_path.attach_order().iter().map(hook).collect(),
        cores: fast_path.cores.clone(),
        busy_poll: fast_path.busy_poll,
        geometry: Cache::table_geometry(config.cache.size as usize),
        queue_length: limits::QUEUED_MISSES,
        keep_answering: fast_path.keep_answering,
        pin_dir: fast_path.pin_dir.clone(),
    }
}

/// All but what has to be found or made while running.
pub(super) fn resolver(config: &Config) -> shrike_resolver::Settings {
    let seconds = |span: Duration| Seconds::try_from(span.as_secs()).unwrap_or(Seconds::MAX);
    shrike_resolver::Settings {
        min_ttl: seconds(config.cache.min_ttl),
        max_ttl: seconds(config.cache.max_ttl),
        serve_stale: seconds(config.cache.serve_stale),
        prefetch: config.cache.prefetch,
        zone_limit: config.rate_limits.per_zone,
        adot: config.adot.clone(),
        recursion: config.recursion.clone(),
        dnssec: match config.dnssec.validate {
            true => Dnssec {
                anchors: config.dnssec.anchors.clone(),
                negative_anchors: config.dnssec.negative_anchors.clone(),
                closed: Vec::new(),
            },
            false => Dnssec::default(),
        },
        ..Default::default()
    }
}

/// `original` is what the daemon started with.
pub(super) fn acl(config: &Config, original: &Config, cookies: Option<Cookies>) -> Acl {
    Acl::with_groups(
        &config.server.allow,
        &config.policies.networks,
        &config.rate_limits.exempt,
    )
    .with_guards(cookies, config.rate_limits.clients)
    .with_signalling(Signalling {
        asked_by: original.adot.codes.adotd,
        offer: (config.adot.codes.adota, config.adot.mode as u8),
        identifier: config.odar.identifier.code,
    })
}

pub(super) fn tcp(config: &Config) -> Limits {
    Limits {
        idle_timeout: config.server.tcp_idle_timeout,
        connections: config.server.tcp_connections,
        connections_per_client: config.server.tcp_connections_per_client,
        queries_in_flight: limits::QUERIES_PER_CONNECTION,
        unsent_bytes: limits::UNSENT_BYTES,
        refused_connections: limits::REFUSED_CONNECTIONS,
        refused_timeout: limits::REFUSED_CONNECTION_TIME,
        handshake_timeout: limits::HANDSHAKE_TIME,
        unproven_handshakes: limits::UNPROVEN_HANDSHAKES,
        streams: limits::STREAMS,
        wasted_streams: limits::WASTED_STREAMS,
        query_size: limits::QUERY_SIZE,
    }
}
