//! Where the clients of an anycast border that is leaving are sent on to.

use std::net::SocketAddr;

use aya::maps::{HashMap, MapData};
use offramp_config::problem::{chain, warn_rarely};
use offramp_ebpf::Endpoint;
use parking_lot::Mutex;

pub struct Detours(pub(super) Mutex<HashMap<MapData, Endpoint, Endpoint>>);

impl Detours {
    /// Each is a service address, and the alias for it at the border that is leaving.
    pub fn set(&self, wanted: &[(SocketAddr, SocketAddr)]) {
        let mut map = self.0.lock();
        let is_unwanted =
            |key: &Endpoint| wanted.iter().all(|(service, _)| Endpoint::from(*service) != *key);
        for unwanted in Vec::from_iter(map.keys().flatten().filter(is_unwanted)) {
            let _ = map.remove(&unwanted);
        }
        for (service, alias) in wanted {
            if let Err(error) = map.insert(Endpoint::from(*service), Endpoint::from(*alias), 0) {
                warn_rarely(format!("could not make a detour for {service}: {}", chain(&error)));
            }
        }
    }
}
