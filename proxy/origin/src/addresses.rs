//! The addresses of a server's name, and the race that finds one that answers (RFC 8305).
//!
//! The host's own resolver is asked, so its hosts file, search list and cache all count. That tells no
//! lifetimes, so a name in use is asked for again every few seconds.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use offramp_config::problem::warn_rarely;
use parking_lot::RwLock;
use tokio::net::lookup_host;
use tokio::time::sleep;

const LIFETIME: Duration = Duration::from_secs(4);
/// How long one address has before the next is tried beside it (RFC 8305, 5).
const HEAD_START: Duration = Duration::from_millis(250);
/// How long a request waits for the resolver if there are old addresses to fall back on.
const RESOLVER_PATIENCE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Addresses {
    host: String,
    port: u16,
    /// Set if `host` is an address.
    fixed: Option<IpAddr>,
    known: RwLock<Known>,
    /// Held while the resolver is asked, which takes a thread.
    asking: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Default)]
struct Known {
    /// In the order to try them.
    all: Vec<IpAddr>,
    asked_at: Option<Instant>,
    failure: Option<String>,
}

impl Addresses {
    pub fn new(host: &str, port: u16) -> Arc<Self> {
        Arc::new(Self { host: host.into(), port, fixed: host.parse().ok(), ..Self::default() })
    }

    pub fn host(&self) -> &str {
        &self.host
    }

    pub fn is_fixed(&self) -> bool {
        self.fixed.is_some()
    }

    /// Whether the name had this address when it was last resolved.
    pub fn has(&self, address: IpAddr) -> bool {
        self.is_fixed() || self.known.read().all.contains(&address)
    }

    /// Has the name resolved again in the background, if that is due.
    pub fn keep_current(self: &Arc<Self>) {
        if self.is_fixed() || self.known.read().asked_at.is_some_and(|at| at.elapsed() < LIFETIME) {
            return;
        }
        if let Ok(asking) = self.asking.clone().try_lock_owned() {
            let addresses = self.clone();
            tokio::spawn(async move {
                addresses.resolve().await;
                drop(asking);
            });
        }
    }

    async fn resolve(&self) {
        let found = lookup_host((&*self.host, self.port)).await;
        let mut known = self.known.write();
        match found {
            Ok(found) => {
                let best = known.all.first().copied();
                known.all = interleave(found.map(|address| address.ip()).collect());
                known.all.sort_by_key(|address| Some(*address) != best);
            }
            Err(error) if known.all.is_empty() => return known.failure = Some(error.to_string()),
            Err(error) => {
                warn_rarely(format!("keeping the old addresses of {}: {error}", self.host))
            }
        }
        known.asked_at = Some(Instant::now());
    }

    async fn current(self: &Arc<Self>) -> io::Result<Vec<IpAddr>> {
        if let Some(address) = self.fixed {
            return Ok(vec![address]);
        }
        self.keep_current();
        let has_any = !self.known.read().all.is_empty();
        tokio::select! {
            biased;
            _ = self.asking.lock() => {}
            () = sleep(RESOLVER_PATIENCE), if has_any => {}
        }
        let known = self.known.read();
        match &known.failure {
            Some(why) if known.all.is_empty() => Err(io::Error::other(why.clone())),
            _ => Ok(known.all.clone()),
        }
    }

    /// The first `attempt` to succeed. All begin within `patience`, and the winner goes first next time.
    pub async fn race<T, F: Future<Output = io::Result<T>>>(
        self: &Arc<Self>,
        patience: Duration,
        attempt: impl Fn(SocketAddr) -> F,
    ) -> io::Result<T> {
        let mut waiting = self.current().await?.into_iter();
        let head_start = HEAD_START.min(patience / (waiting.len() as u32 + 1));
        let mut running = FuturesUnordered::new();
        let mut failure = io::Error::other("its name has no address");
        loop {
            if let Some(address) = waiting.next() {
                let attempt = attempt(SocketAddr::new(address, self.port));
                running.push(async move { (address, attempt.await) });
            }
            tokio::select! {
                ended = running.next() => match ended {
                    Some((address, Ok(won))) => {
                        self.known.write().all.sort_by_key(|other| *other != address);
                        return Ok(won);
                    }
                    Some((_, Err(error))) => failure = error,
                    None => return Err(failure),
                },
                () = sleep(head_start), if waiting.len() > 0 => {}
            }
        }
    }
}

/// The two families take turns, and each keeps its order (RFC 8305, 4).
fn interleave(addresses: Vec<IpAddr>) -> Vec<IpAddr> {
    let mut seen = [0, 0];
    let place = |address: IpAddr| {
        let turn = &mut seen[usize::from(address.is_ipv6())];
        *turn += 1;
        (*turn, address)
    };
    let mut placed: Vec<(u32, IpAddr)> = addresses.into_iter().map(place).collect();
    placed.sort_by_key(|(turn, _)| *turn);
    placed.into_iter().map(|(_, address)| address).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn families_take_turns() {
        let parse =
            |list: &str| list.split(' ').map(|text| text.parse().unwrap()).collect::<Vec<_>>();
        assert_eq!(
            interleave(parse("::1 ::2 ::3 10.0.0.1 10.0.0.2")),
            parse("::1 10.0.0.1 ::2 10.0.0.2 ::3")
        );
    }
}
