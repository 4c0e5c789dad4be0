//! Judges a certificate by TLSA records (RFC 6698, RFC 7671).

use ring::digest::{SHA256, SHA512, digest};

use super::{CertificateDer, Check, Roots, ServerName, Trust, UnixTime};

const PKIX_TA: u8 = 0;
const PKIX_EE: u8 = 1;
const DANE_TA: u8 = 2;
const DANE_EE: u8 = 3;
/// Certificates of a chain that are looked at. Each can cost a search for a path.
const CHAIN: usize = 8;

/// A set of TLSA records, of which any one is enough.
#[derive(Clone, Debug)]
pub struct Dane {
    /// Each record's data.
    pub records: Vec<Vec<u8>>,
    /// The public CAs, for the two usages that need them.
    pub public: Option<Roots>,
}

/// The data of the TLSA record that has the SHA-256 digest of a certificate's key.
pub fn tlsa(usage: u8, certificate: &[u8]) -> Option<Vec<u8>> {
    Some(
        [
            &[usage, 1, 1],
            digest(&SHA256, public_key(certificate)?).as_ref(),
        ]
        .concat(),
    )
}

impl Check for Dane {
    fn check(
        &self,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        now: UnixTime,
    ) -> Result<(), String> {
        let chain = &chain[..chain.len().min(CHAIN)];
        let issued_by = |roots| {
            Trust {
                roots: Some(roots),
                pins: Vec::new(),
            }
            .check(chain, name, now)
        };
        let is_public = || {
            issued_by(
                self.public
                    .clone()
                    .ok_or("this system has no CA certificates")?,
            )
        };
        let mut reason = "the certificate matches no TLSA record".to_owned();
        for record in &self.records {
            let Some((&[usage, selector, matching], data)) = record.split_first_chunk() else {
                continue;
            };
            let matches =
                |certificate: &&CertificateDer<'_>| is_match(selector, matching, data, certificate);
            let own = |certificate: &CertificateDer<'_>| {
                Roots::new(vec![certificate.clone().into_owned()])
            };
            let result = match usage {
                // RFC 7671 section 5.1: neither the name nor the dates count.
                DANE_EE if matches(&&chain[0]) => Ok(()),
                PKIX_EE if matches(&&chain[0]) => is_public(),
                DANE_TA => match (chain[1..].iter().find(matches), selector, matching) {
                    (Some(issuer), ..) => issued_by(own(issuer)),
                    // Section 5.2.2: the server need not send what the record holds in full.
                    (None, 0, 0) => issued_by(own(&data.into())),
                    (None, 1, 0)
                        if let Some(roots) = Roots::of_key(data, &chain[chain.len() - 1]) =>
                    {
                        issued_by(roots)
                    }
                    _ => continue,
                },
                PKIX_TA => {
                    let known = self.public.iter().flat_map(Roots::certificates);
                    let Some(issuer) = chain[1..]
                        .iter()
                        .find(matches)
                        .map(own)
                        .or_else(|| known.clone().find(matches).map(own))
                    else {
                        continue;
                    };
                    issued_by(issuer).and_then(|()| is_public())
                }
                _ => continue,
            };
            match result {
                Ok(()) => return Ok(()),
                Err(cause) => reason = cause,
            }
        }
        Err(reason)
    }
}

fn is_match(selector: u8, matching: u8, data: &[u8], certificate: &[u8]) -> bool {
    let selected = match selector {
        0 => Some(certificate),
        1 => public_key(certificate),
        _ => None,
    };
    selected.is_some_and(|selected| match matching {
        0 => selected == data,
        1 => digest(&SHA256, selected).as_ref() == data,
        2 => digest(&SHA512, selected).as_ref() == data,
        _ => false,
    })
}

pub(super) fn public_key(certificate: &[u8]) -> Option<&[u8]> {
    Some(
        x509_parser::parse_x509_certificate(certificate)
            .ok()?
            .1
            .tbs_certificate
            .subject_pki
            .raw,
    )
}

/// Takes any certificate, for TLS that only hides from those who listen.
#[derive(Debug)]
pub struct Unauthenticated;

impl Check for Unauthenticated {
    fn check(
        &self,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: UnixTime,
    ) -> Result<(), String> {
        Ok(())
    }
}
