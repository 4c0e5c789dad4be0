//! Server cookies (RFC 7873, RFC 9018). `xdp-prog/bpf/cookie.h` makes the same ones.

use std::hash::Hasher;
use std::net::IpAddr;

use shrike_cache::Seconds;
use siphasher::sip::SipHasher24;

/// The client's cookie and the server's.
pub(crate) type Cookie = [u8; 24];

/// In seconds (RFC 9018 section 4.3).
const RENEWAL: u32 = 1800;
const LIFETIME: u32 = 3600;
const SKEW: u32 = 300;
const VERSION: u8 = 1;

/// What makes and checks cookies. Servers with the same secret take each other's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Cookies {
    /// The key of the hash.
    pub secret: [u8; 16],
    /// The Unix time less the cache's clock, which is the only one that XDP can read.
    pub clock_offset: u32,
}

impl Cookies {
    /// The cookie for the reply, and whether the query's proves the client's address. `None` if that is malformed.
    #[inline]
    pub(crate) fn answer(
        &self,
        sent: &[u8],
        client: IpAddr,
        now: Seconds,
    ) -> Option<(Cookie, bool)> {
        let (own, now) = (
            sent.first_chunk::<8>()
                .filter(|_| matches!(sent.len(), 8 | 16..=40))?,
            now.wrapping_add(self.clock_offset),
        );
        let age = |cookie: &Cookie| {
            now.wrapping_sub(u32::from_be_bytes(cookie.as_chunks().0[3]))
                .wrapping_add(SKEW)
        };
        let valid = Cookie::try_from(sent).ok().filter(|sent| {
            sent[8] == VERSION
                && age(sent) <= SKEW + LIFETIME
                && self.hash(sent, client) == u64::from_le_bytes(sent.as_chunks().0[2])
        });
        let reply = valid
            .filter(|valid| age(valid) <= SKEW + RENEWAL)
            .unwrap_or_else(|| {
                let mut cookie = [0; 24];
                cookie[..8].copy_from_slice(own);
                cookie[8..16]
                    .copy_from_slice([[VERSION, 0, 0, 0], now.to_be_bytes()].as_flattened());
                let hash = self.hash(&cookie, client);
                cookie[16..].copy_from_slice(&hash.to_le_bytes());
                cookie
            });
        Some((reply, valid.is_some()))
    }

    fn hash(&self, cookie: &Cookie, client: IpAddr) -> u64 {
        let mut hasher = SipHasher24::new_with_key(&self.secret);
        hasher.write(&cookie[..16]);
        match client {
            IpAddr::V4(address) => hasher.write(&address.octets()),
            IpAddr::V6(address) => hasher.write(&address.octets()),
        }
        hasher.finish()
    }
}

impl std::fmt::Debug for Cookies {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Cookies").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// RFC 9018 appendices A.1 and A.2.
    #[test]
    fn the_examples_of_the_rfc_are_made_checked_and_renewed() {
        let cookies = Cookies {
            secret: 0xe5e973e5a6b2a43f48e7dc849e37bfcf_u128.to_be_bytes(),
            clock_offset: 1_559_731_985,
        };
        let (own, client) = (
            0x2464c4abcf10c957_u64.to_be_bytes(),
            [198, 51, 100, 100].into(),
        );
        let (first, is_valid) = cookies.answer(&own, client, 0).unwrap();
        assert_eq!(
            (&first[8..], is_valid),
            (
                &0x010000005cf79f111f8130c3eee29480_u128.to_be_bytes()[..],
                false
            )
        );
        assert_eq!(cookies.answer(&first, client, 1800), Some((first, true)));
        let (second, is_valid) = cookies.answer(&first, client, 2400).unwrap();
        assert_eq!(
            (&second[8..], is_valid),
            (
                &0x010000005cf7a871d4a564a1442aca77_u128.to_be_bytes()[..],
                true
            )
        );
        for (cookie, client, now) in [
            (first, client, 3601),
            (second, client, 2099),
            (first, [198, 51, 100, 101].into(), 0),
        ] {
            assert!(!cookies.answer(&cookie, client, now).unwrap().1);
        }
        assert_eq!(cookies.answer(&first[..9], client, 0), None);
    }
}
