//! A target's aliases: for each service address, a port on a backbone address that stands for it.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};

use aya::maps::{self, MapData};
use nix::ifaddrs::getifaddrs;
use offramp_ebpf::Endpoint;
use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};

use offramp_config::Config;

pub struct Aliases(Mutex<Table>);

struct Table {
    map: maps::HashMap<MapData, Endpoint, Endpoint>,
    /// The socket never listens. It keeps the kernel from giving the port to anyone else.
    ports: HashMap<(IpAddr, SocketAddr), (SocketAddr, Socket)>,
}

impl Aliases {
    pub(super) fn new(map: maps::HashMap<MapData, Endpoint, Endpoint>) -> Self {
        Self(Mutex::new(Table { map, ports: HashMap::new() }))
    }

    /// The alias on `address` for `service`. From now on the programs know it.
    pub fn for_service(&self, address: IpAddr, service: SocketAddr) -> io::Result<SocketAddr> {
        let mut table = self.0.lock();
        if let Some((alias, _)) = table.ports.get(&(address, service)) {
            return Ok(*alias);
        }
        let socket = Socket::new(Domain::for_address(service), Type::STREAM, None)?;
        socket.bind(&SocketAddr::new(address, 0).into())?;
        let alias = socket.local_addr()?.as_socket().ok_or(io::ErrorKind::AddrNotAvailable)?;
        let (key, value) = (Endpoint::from(alias), Endpoint::from(service));
        table.map.insert(key, value, 0).map_err(io::Error::other)?;
        table.ports.insert((address, service), (alias, socket));
        Ok(alias)
    }
}

/// Each address of this host, with its interface.
pub(super) fn host_addresses() -> Vec<(String, IpAddr)> {
    let entries = getifaddrs().into_iter().flatten().filter_map(|entry| {
        let address = entry.address?;
        let v4 = address.as_sockaddr_in().map(|v4| IpAddr::V4(v4.ip()));
        let address = v4.or_else(|| address.as_sockaddr_in6().map(|v6| IpAddr::V6(v6.ip())))?;
        // An IPv4 address may carry a label, such as `eth0:1`.
        Some((entry.interface_name.split(':').next()?.to_owned(), address))
    });
    entries.collect()
}

/// The addresses for aliases, best first, for an entry that reached this node at `reached_at`:
/// the configured ones, that address, and then the others on its interface.
pub fn alias_addresses(config: &Config, reached_at: IpAddr) -> Vec<IpAddr> {
    let all = host_addresses();
    let interface = all.iter().find(|(_, address)| *address == reached_at).map(|(name, _)| name);
    let is_usable = |address: &IpAddr| {
        let is_link_local = match address {
            IpAddr::V4(v4) => v4.is_link_local(),
            IpAddr::V6(v6) => v6.is_unicast_link_local(),
        };
        let is_service = config.services().any(|(service, _)| service.ip() == *address);
        !is_link_local && !is_service && !address.is_loopback()
    };
    let neighbours =
        all.iter().filter(|(name, _)| Some(name) == interface).map(|(_, address)| *address);
    let configured = config.cluster.iter().flat_map(|cluster| cluster.aliases.iter().copied());
    configured.chain([reached_at]).chain(neighbours.filter(is_usable)).collect()
}
